import { Injectable } from '@nestjs/common';
import { withContext } from 'context-decorators';
import { Directory } from './directory.js';
import { Traced } from './traced.js';

@Injectable()
export class Greeter {
  constructor(private readonly directory: Directory) {}

  @Traced.decorate('trace')
  @withContext(({ self, args: [name] }) => self.directory.visit(name), {
    fallback: (_error, { args: [name] }) => `Hello, ${name}`,
  })
  async greet(name: string): Promise<string> {
    return `Hello, ${await this.directory.titleOf(name)} ${name}`;
  }
}
