import { Injectable, NotFoundException } from '@nestjs/common';
import type { Failure } from 'context-decorators';

export class OutageError extends Error {
  override readonly name = 'OutageError';
}

/** Knows people's titles. Its record of Grace is on a shelf that is out of order. */
@Injectable()
export class Directory {
  titleOf(name: string): Promise<string> {
    if (name === 'Ada') return Promise.resolve('Countess');
    if (name === 'Grace') return Promise.reject(new OutageError('The shelf is out of order'));
    return Promise.reject(new NotFoundException(`Nobody is called ${name}`));
  }

  /** A context manager is any object with `enter` and `exit`. This one suppresses an outage. */
  visit(name: string) {
    return {
      enter(): void {
        console.log(`  [directory] enter visit for ${name}`);
      },
      exit(failure?: Failure): boolean {
        const isOutage = failure?.error instanceof OutageError;
        const outcome = failure ? `${isOutage ? 'suppressed' : 'propagated'} ${String(failure.error)}` : 'ok';
        console.log(`  [directory] exit  visit for ${name}: ${outcome}`);
        return isOutage;
      },
    };
  }
}
