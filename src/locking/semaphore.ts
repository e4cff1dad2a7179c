import { ContextError, nameOf } from '../core/misuse.js';
import { checkCount, checkOptions } from '../core/options.js';
import type { AsyncContextManager, Call } from '../core/protocol.js';
import { READY } from '../core/thenable.js';
import { currentCancellation, type Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import { waitFor } from '../scope/wait.js';
import { refusalError, timeoutError } from './errors.js';
import { checkWaitOptions, mayWaitBehind, WAIT_OPTIONS, type WaitOptions } from './options.js';

/**
 * Lets a fixed number of bodies run at a time, first come first served. It is not re-entrant.
 *
 * @example
 * const downloads = new Semaphore(4);
 * await within(downloads.hold({ timeoutMs: 5000 }), () => fetch('http://localhost:3000/'));
 */
export class Semaphore {
  private readonly queue: Queue;

  constructor(permits: number) {
    checkCount('new Semaphore', 'permits', permits, 1);
    this.queue = new Queue(permits);
  }

  /** A manager that holds one permit. */
  hold(options?: WaitOptions): AsyncContextManager<void> {
    return new Permit(this.queue, 'Semaphore', options);
  }
}

/**
 * Lets one body run at a time, first come first served. It is not re-entrant.
 *
 * @example
 * const mutex = new Mutex();
 * await within(mutex.hold(), async () => console.log('alone'));
 */
export class Mutex {
  private readonly queue = new Queue();

  /** A manager that holds the mutex. */
  hold(options?: WaitOptions): AsyncContextManager<void> {
    return new Permit(this.queue, 'Mutex', options);
  }
}

class Permit implements AsyncContextManager<void> {
  /** Counted here, so that a stray `exit` can't free a permit that another manager holds. */
  private held = 0;

  constructor(
    private readonly queue: Queue,
    private readonly title: string,
    private readonly options?: WaitOptions,
  ) {
    if (options === undefined) return;
    checkOptions(`${title}.hold`, options, WAIT_OPTIONS);
    checkWaitOptions(`${title}.hold`, options);
  }

  enter(call?: Call): Promise<void> {
    const cancellation = currentCancellation();
    const aborted = cancellation?.check();
    if (aborted) return Promise.reject(aborted.error);
    if (!this.queue.tryTake()) return this.wait(nameOf(call, 'hold'), cancellation);
    this.held++;
    return READY;
  }

  exit(): void {
    if (this.held === 0)
      throw new ContextError(`This manager doesn't hold the ${this.title}. Exit it once for each enter.`);
    this.held--;
    this.queue.release();
  }

  private wait(where: string, cancellation: Cancellation | undefined): Promise<void> {
    const { queue, options = {} } = this;
    const name = `the ${this.title}`;
    if (!mayWaitBehind(queue.waiting, options))
      return Promise.reject(refusalError(where, name, options, queue.waiting));
    const { timeoutMs = Infinity } = options;
    const start = (resolve: () => void): (() => void) => queue.join(() => (this.held++, resolve()));
    return waitFor<void>(start, timeoutMs, () => timeoutError(where, name, timeoutMs), cancellation);
  }
}
