import { ContextVar, withContext } from 'context-decorators';

export interface Tree {
  name: string;
  children?: Tree[];
}

const depth = new ContextVar<number>('depth');
const indented = () => depth.provide((depth.peek() ?? -1) + 1);

export class Outline {
  readonly lines: string[] = [];

  @withContext(indented)
  visit({ name, children = [] }: Tree): void {
    this.lines.push('  '.repeat(depth.get()) + name);
    for (const child of children) this.visit(child);
  }
}
