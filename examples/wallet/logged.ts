import { HttpException, Logger } from '@nestjs/common';
import { ContextDecorator, type Call, type Failure } from 'context-decorators';
import { IdempotencyMismatchError } from 'context-decorators/idempotency';

/** A logger that is also a decorator: it logs what a call throws. It has a base class already, hence the mixin. */
export class Logged extends ContextDecorator.mixin(Logger) {
  private method = '';

  enter(call?: Call): void {
    this.method = call?.name ?? 'block';
  }

  exit(failure?: Failure): void {
    if (failure?.error instanceof HttpException) this.warn(`${this.method}: ${failure.error.message}`);
    else if (failure?.error instanceof IdempotencyMismatchError) this.warn(failure.error.message);
    else if (failure) this.error(failure.error);
  }
}
