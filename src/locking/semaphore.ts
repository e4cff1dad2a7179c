/** The locks that are kept as objects. Each is one queue, of which a hold takes some of the permits. */
import { ContextError, nameOf } from '../core/misuse.js';
import { checkCount, checkOptions } from '../core/options.js';
import type { AsyncContextManager, Call } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { READY } from '../core/thenable.js';
import { currentCancellation, type Cancellation } from '../scope/cancellation.js';
import { pointIfDeadline } from '../scope/deadline-stack.js';
import { Queue, type Place } from '../scope/queue.js';
import { waitFor } from '../scope/wait.js';
import { refusalError, timeoutError, type Wanted } from './errors.js';
import { checkWaitOptions, mayWaitBehind, WAIT_OPTIONS, type WaitOptions } from './options.js';

/**
 * Lets a fixed number of bodies run at a time, first come first served. It is not re-entrant.
 *
 * @example
 * const downloads = new Semaphore(4);
 * await within(downloads.hold({ timeoutMs: 5000 }), () => fetch('http://localhost:3000/'));
 */
export class Semaphore {
  private readonly queue: PermitQueue;

  constructor(permits: number) {
    checkCount('new Semaphore', 'permits', permits, 1);
    this.queue = new PermitQueue('Semaphore', permits);
  }

  /** How many permits nobody holds. */
  get available(): number {
    return this.queue.available;
  }

  /** How many callers are queued. */
  get waiting(): number {
    return this.queue.waiting;
  }

  /** A manager that holds one permit, or `weight` of them. */
  hold(
    options?: WaitOptions & {
      /** How many permits to hold. Lighter callers that come later wait behind it. @default 1 */
      readonly weight?: number;
    },
  ): AsyncContextManager<void> {
    if (options === undefined) return new Permit(this.queue, 1);
    checkHold('Semaphore.hold', options, ['weight']);
    const { weight = 1 } = options;
    const { permits } = this.queue;
    checkCount('Semaphore.hold', 'weight', weight, 1);
    if (weight > permits) {
      throw new RangeError(
        `Semaphore.hold: expected weight to be at most its ${permits} permits, got ${weight}.`,
      );
    }
    return new Permit(this.queue, weight, options);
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
  private readonly queue = new PermitQueue('Mutex', 1);

  /** 1 if it is free, and 0 if it is held. */
  get available(): number {
    return this.queue.available;
  }

  /** How many callers are queued. */
  get waiting(): number {
    return this.queue.waiting;
  }

  /** A manager that holds the mutex. */
  hold(options?: WaitOptions): AsyncContextManager<void> {
    if (options !== undefined) checkHold('Mutex.hold', options);
    return new Permit(this.queue, 1, options);
  }
}

/**
 * Lets any number of readers run together, or one writer alone, first come first served. It is not re-entrant.
 *
 * @example
 * const index = new ReadWriteLock();
 * await within(index.read(), async () => console.log('beside other readers'));
 * await within(index.write({ timeoutMs: 5000 }), async () => console.log('alone'));
 */
export class ReadWriteLock {
  /** A reader takes one permit, and a writer all of them. */
  private readonly queue = new PermitQueue('ReadWriteLock', 2 ** 30 - 1);

  /** A manager that holds the lock beside other readers. It waits behind a writer that came earlier. */
  read(options?: WaitOptions): AsyncContextManager<void> {
    if (options !== undefined) checkHold('ReadWriteLock.read', options);
    return new Permit(this.queue, 1, options);
  }

  /** A manager that holds the lock alone. */
  write(options?: WaitOptions): AsyncContextManager<void> {
    if (options !== undefined) checkHold('ReadWriteLock.write', options);
    return new Permit(this.queue, this.queue.permits, options);
  }
}

function checkHold(where: string, options: WaitOptions, more: string[] = []): void {
  checkOptions(where, options, [...WAIT_OPTIONS, ...more]);
  checkWaitOptions(where, options);
}

class PermitQueue extends Queue {
  /** The call that has all the permits. */
  soleHolder: Call | undefined;

  constructor(
    readonly title: string,
    permits: number,
  ) {
    super(permits);
  }
}

class Permit implements AsyncContextManager<void> {
  /** Counted here, so that a stray `exit` can't free a permit that another manager holds. */
  private held = 0;

  constructor(
    private readonly queue: PermitQueue,
    readonly weight: number,
    private readonly options?: WaitOptions,
  ) {}

  enter(call?: Call): Promise<void> {
    const cancellation = currentCancellation();
    const aborted = cancellation?.check();
    if (aborted) return Promise.reject(pointIfDeadline(aborted.error));
    if (!this.queue.tryTake(this.weight)) {
      return this.options || cancellation ? this.waitWithin(call, cancellation) : this.wait(call);
    }
    this.noteTaken(call);
    return READY;
  }

  exit(): void {
    const { queue } = this;
    if (this.held === 0) {
      throw new ContextError(`This manager doesn't hold the ${queue.title}. Exit it once for each enter.`);
    }
    this.held--;
    queue.soleHolder = undefined;
    queue.release(this.weight);
  }

  noteTaken(call: Call | undefined): void {
    this.held++;
    if (this.weight === this.queue.permits) this.queue.soleHolder = call;
  }

  private wait(call: Call | undefined): Promise<void> {
    return new Promise((resolve) => this.queue.add(new PermitWait(this, call, resolve)));
  }

  private waitWithin(call: Call | undefined, cancellation: Cancellation | undefined): Promise<void> {
    const { queue, options } = this;
    if (options && !mayWaitBehind(queue.waiting, options)) {
      return Promise.reject(pointAtCaller(refusalError(this.wanted(call), options, queue.waiting)));
    }
    const start = (resolve: () => void): (() => void) => {
      const waiter = new PermitWait(this, call, resolve);
      queue.add(waiter);
      return () => queue.remove(waiter);
    };
    const ms = options?.timeoutMs ?? Infinity;
    let timeout: Error | undefined;
    const waiting = waitFor<void>(
      start,
      ms,
      () => (timeout = timeoutError(this.wanted(call), ms)),
      cancellation,
    );
    if (ms === Infinity && !cancellation) return waiting;
    return waiting.catch((error: unknown) => {
      throw timeout ? pointAtCaller(timeout) : pointIfDeadline(error);
    });
  }

  private wanted(call: Call | undefined): Wanted {
    const { title, soleHolder } = this.queue;
    return {
      where: nameOf(call, 'hold'),
      title: `the ${title}`,
      heldBy: soleHolder && nameOf(soleHolder, ''),
    };
  }
}

class PermitWait implements Place<never> {
  readonly waiter = undefined;
  readonly weight: number;
  previous: Place<never> | undefined;
  next: Place<never> | undefined;

  constructor(
    private readonly permit: Permit,
    private readonly call: Call | undefined,
    private readonly resolve: () => void,
  ) {
    this.weight = permit.weight;
  }

  serve(): void {
    this.permit.noteTaken(this.call);
    this.resolve();
  }
}
