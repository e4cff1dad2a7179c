/** For drivers whose handle, and all that is made from it, runs in the transaction that is current at each use. */
import { currentScope, runInScope } from '../scope/storage.js';
import { contextForWork, currentContext } from './context.js';
import { ROUTER, type Driver } from './driver.js';
import { DEFAULT_MAX_WAIT_MS, TransactionManager } from './manager.js';
import type { TransactionOptions } from './options.js';
import { participate } from './propagation.js';

type Options = Pick<TransactionOptions, 'isolation' | 'readOnly' | 'propagation'>;

/** A transaction or savepoint for a library that begins and ends its own in separate calls. */
export interface ManualTransaction {
  /** Runs `work` inside it. All other work of the enclosing transaction waits until it has ended. */
  run<R>(work: () => R): R;
  commit(): Promise<void>;
  rollback(): Promise<void>;
}

/** Finds the current transaction for a driver. `Target` is the handle of the driver that `routed` was given. */
export class Router<Target> {
  /** A sandbox's driver. Once it is set, it gets all work in place of `inner`, in a transaction or not. */
  standIn: Driver<Target> | undefined;
  /** That of the latest `Transactions` on this driver. */
  manager!: TransactionManager;

  constructor(readonly inner: Driver<Target>) {}

  /** Whether `current()` would give something else than the plain handle, or throw. */
  get isRouting(): boolean {
    return this.standIn !== undefined || currentContext(this) !== undefined;
  }

  /** Where a statement goes that is executed now. It throws in work that outlived its transaction. */
  current(): Target {
    const context = contextForWork(this);
    return context ? (context.transaction.connection.route as Target) : (this.standIn ?? this.inner).handle;
  }

  /** The library's own `transaction()`: a savepoint inside one of ours, and otherwise a transaction. */
  async transaction<R>(body: () => R | PromiseLike<R>, options?: Options): Promise<R> {
    const participant = await participate(this.manager, { propagation: 'savepoint', ...options }, WHERE);
    let result: R;
    try {
      result = await participant.around(async () => await body());
    } catch (error) {
      await participant.end({ error }, undefined);
      throw error;
    }
    await participant.end(undefined, result);
    return result;
  }

  /** The same in steps. Prefer `transaction`, in whose body the user's other objects take part too. */
  async begin(options?: Options): Promise<ManualTransaction> {
    let rollsBack = false;
    const all = { propagation: 'savepoint' as const, ...options, rollbackIf: () => rollsBack };
    const participant = await participate(this.manager, all, WHERE);
    const inside = participant.around(currentScope);
    const outside = currentScope();
    let ending: Promise<void> | undefined;
    return {
      run: (work) => runInScope(inside, work),
      commit: () => (ending ??= runInScope(outside, () => participant.end(undefined, undefined))),
      rollback() {
        if (ending) return ending.catch(() => undefined);
        rollsBack = true;
        return (ending = runInScope(outside, () => participant.end(undefined, undefined)));
      },
    };
  }
}

const WHERE = 'transaction()';

/**
 * Turns a driver that has a handle for each transaction into one with a single handle, which `makeHandle` builds
 * on `router.current()`.
 */
export function routed<Target, Handle>(
  inner: Driver<Target>,
  makeHandle: (router: Router<Target>) => Handle,
): Driver<Handle> {
  const router = new Router(inner);
  const handle = makeHandle(router);
  const driver: Driver<Handle> = {
    handle,
    [ROUTER]: router,
    rules: inner.rules,
    beginsReadOnly: inner.beginsReadOnly,
    get maxConnections() {
      return inner.maxConnections;
    },
    begin(run, options) {
      const { setRoute } = options;
      if (!setRoute) {
        throw new TypeError("A driver that wraps another must pass on all its members and begin's options.");
      }
      return (router.standIn ?? inner).begin((target, execute) => {
        setRoute(target);
        return run(handle, execute);
      }, options);
    },
  };
  router.manager = new TransactionManager(driver, DEFAULT_MAX_WAIT_MS);
  return driver;
}

export function routerOf(driver: Driver<unknown>): Router<unknown> | undefined {
  return driver[ROUTER] as Router<unknown> | undefined;
}

/** The same routed driver and transactions, with another of the user's objects as the handle. */
export function withHandle<Handle>(driver: Driver<unknown>, handle: Handle): Driver<Handle> {
  return {
    ...driver,
    handle,
    begin: (run, options) => driver.begin((_shared, execute) => run(handle, execute), options),
  };
}
