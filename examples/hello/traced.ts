import { ConsoleLogger } from '@nestjs/common';
import { ContextDecorator, type Call, type Failure } from 'context-decorators';

/** A logger that is also a context manager, and a decorator. It has a base class already, hence the mixin. */
export class Traced extends ContextDecorator.mixin(ConsoleLogger) {
  private label = '';

  constructor(topic: string) {
    super(topic, { colors: false });
  }

  enter(call?: Call): void {
    this.label = call ? `${call.className}.${call.name}` : 'block';
    this.log(`enter ${this.label}`);
  }

  exit(failure?: Failure): void {
    this.log(`exit  ${this.label}: ${failure ? String(failure.error) : 'ok'}`);
  }

  protected override formatMessage(_level: unknown, message: unknown): string {
    return `  [${this.context ?? ''}] ${String(message)}\n`;
  }
}
