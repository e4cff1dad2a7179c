/** The *standalone* locks, which a user keeps as objects. None is re-entrant, or listed by diagnostics. */
import { checkCount, checkOptions } from '../core/options.js';
import type { AsyncContextManager } from '../core/protocol.js';
import { LockManager } from './manager.js';
import { checkWaitOptions, WAIT_OPTIONS, type WaitOptions } from './options.js';
import { ALL, Lock, type LockPolicy } from './primitive.js';

/**
 * Lets a fixed number of bodies run at a time, first come first served. It is not re-entrant.
 *
 * @example
 * const downloads = new Semaphore(4);
 * await within(downloads.hold({ timeoutMs: 5000 }), () => fetch('http://localhost:3000/'));
 */
export class Semaphore {
  private readonly lock: Lock;
  private readonly newManager: (options?: WaitOptions) => LockManager;

  constructor(permits: number) {
    checkCount('new Semaphore', 'permits', permits, 1);
    this.lock = new Lock(Symbol('Semaphore'), permits);
    this.newManager = managersOf(this.lock, 1, 'Semaphore.hold', [...WAIT_OPTIONS, 'weight']);
  }

  /** How many permits nobody holds. */
  get available(): number {
    return this.lock.available;
  }

  /** How many callers are queued. */
  get waiting(): number {
    return this.lock.allWaiting;
  }

  /** Returns a manager that holds one permit, or `weight` of them. */
  hold(
    options?: WaitOptions & {
      /** How many permits to hold. Lighter callers that come later wait behind it. @default 1 */
      readonly weight?: number;
    },
  ): AsyncContextManager<void> {
    return this.newManager(options);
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
  private readonly lock = new Lock(Symbol('Mutex'), 1);
  private readonly newManager = managersOf(this.lock, 1, 'Mutex.hold');

  /** 1 if it is free, and 0 if it is held. */
  get available(): number {
    return this.lock.available;
  }

  /** How many callers are queued. */
  get waiting(): number {
    return this.lock.allWaiting;
  }

  /** Returns a manager that holds the mutex. */
  hold(options?: WaitOptions): AsyncContextManager<void> {
    return this.newManager(options);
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
  private readonly lock = new Lock(Symbol('ReadWriteLock'), ALL);
  private readonly newReader = managersOf(this.lock, 1, 'ReadWriteLock.read');
  private readonly newWriter = managersOf(this.lock, ALL, 'ReadWriteLock.write');

  /** Returns a manager that holds the lock beside other readers. It waits behind a writer that came earlier. */
  read(options?: WaitOptions): AsyncContextManager<void> {
    return this.newReader(options);
  }

  /** Returns a manager that holds the lock alone. */
  write(options?: WaitOptions): AsyncContextManager<void> {
    return this.newWriter(options);
  }
}

/** Returns the function that makes a manager. The policy of a hold without options is made once. */
function managersOf(
  lock: Lock,
  weight: number,
  where: string,
  names = WAIT_OPTIONS,
): (options?: WaitOptions) => LockManager {
  const keys = [lock.subject];
  const policy: LockPolicy = {
    options: {},
    weight,
    share: undefined,
    isReentrant: false,
    keeping: 'if used',
    isStandalone: true,
    isStandby: false,
    lockOn: () => lock,
  };
  const policyWith = (options: WaitOptions & { weight?: number }): LockPolicy => {
    checkOptions(where, options, names);
    checkWaitOptions(where, options);
    const { weight: asked = weight } = options;
    checkCount(where, 'weight', asked, 1);
    if (asked > lock.permits)
      throw new RangeError(
        `${where}: expected weight to be at most its ${lock.permits} permits, got ${asked}.`,
      );
    return { ...policy, options, weight: asked };
  };
  return (options) => new LockManager(keys, undefined, options === undefined ? policy : policyWith(options));
}
