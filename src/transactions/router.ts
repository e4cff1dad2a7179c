/**
 * A driver is *routed* if its handle, and all that is made from it, runs in the transaction that is current at each
 * use. Its *router* finds that transaction's *target*, the object that really sends statements. All drivers and
 * `Transactions` on one router share the current transaction.
 */
import { ignore } from '../core/thenable.js';
import { scopeWith } from '../scope/scope.js';
import { currentScope, runInScope } from '../scope/storage.js';
import { contextForWork, currentContext, type Participant } from './context.js';
import { ROUTER, type Driver } from './driver.js';
import { DEFAULT_MAX_WAIT_MS, TransactionManager } from './manager.js';
import type { CallOptions } from './options.js';
import { participate } from './propagation.js';

/** What a library asks of its own transaction. */
export interface LibraryOptions extends Pick<CallOptions, 'isolation' | 'readOnly' | 'propagation'> {
  /** The manager of the `Transactions` that the library belongs to, if it belongs to one. */
  readonly manager?: TransactionManager | undefined;
}

/** Runs `work` in one particular transaction, from any async context. */
export type Anchor = <R>(work: () => R) => R;

/** A transaction or savepoint for a library that begins and ends its own in separate calls. */
export interface ManualTransaction {
  /** Runs `work` inside it. All other work of the enclosing transaction waits until it has ended. */
  readonly run: Anchor;
  commit(): Promise<void>;
  /** It never rejects: a savepoint that can't be rolled back dooms its transaction. */
  rollback(): Promise<void>;
}

export class Router<Target> {
  /** A sandbox's driver. Once it is set, it gets all work in place of `inner`, in a transaction or not. */
  standIn: Driver<Target> | undefined;
  /** Begins the transactions of a library that belongs to no one `Transactions`. */
  manager: TransactionManager;
  /** Runs inside each outermost transaction, before its `afterBegin`. */
  onBegin: (() => unknown) | undefined;
  private readonly managers = new WeakMap<object, TransactionManager>();

  /** @param inner A driver whose handles are the targets. */
  constructor(readonly inner: Driver<Target>) {
    this.manager = new TransactionManager(this.driverOn(undefined), DEFAULT_MAX_WAIT_MS);
  }

  /** Whether `current()` would return something else than the plain target, or throw. */
  get isRouting(): boolean {
    return this.standIn !== undefined || currentContext(this) !== undefined;
  }

  /** Returns the target for the calling code's statements. It throws in late work. */
  current(): Target {
    const context = contextForWork(this);
    return context ? (context.transaction.connection.route as Target) : (this.standIn ?? this.inner).handle;
  }

  /** Returns a driver on this router. `handle` must send its statements to `current()`. */
  driverOn<Handle>(handle: Handle): Driver<Handle> {
    const { inner } = this;
    return {
      handle,
      [ROUTER]: this,
      rules: inner.rules,
      records: inner.records,
      beginsReadOnly: inner.beginsReadOnly,
      get maxConnections() {
        return inner.maxConnections;
      },
      begin: (run, options) => {
        const { setRoute } = options;
        if (!setRoute) {
          throw new TypeError(
            "A driver that wraps another must pass on all its members and begin's options.",
          );
        }
        return (this.standIn ?? inner).begin((target, execute) => {
          setRoute(target);
          return run(this.handleFor(handle, target) as Handle, execute);
        }, options);
      },
    };
  }

  /** Returns the handle, in the transaction of `_target`, of the driver whose plain handle is `handle`. */
  handleFor(handle: unknown, _target: Target): unknown {
    return handle;
  }

  /**
   * Records that this router and a library's `instance` belong to `manager`. If either belongs to several managers
   * whose `afterBegin`s differ, the transactions that it begins run none of them.
   */
  attach(manager: TransactionManager, instance: unknown = manager.driver.handle): void {
    for (const key of [this, Object(instance) as object]) {
      const isAgreed = (this.managers.get(key) ?? manager).afterBegin === manager.afterBegin;
      this.managers.set(key, isAgreed ? manager : new TransactionManager(manager.driver, manager.maxWaitMs));
    }
    this.manager = this.managers.get(this) as TransactionManager;
  }

  managerOf(instance: object): TransactionManager | undefined {
    return this.managers.get(instance);
  }

  /** Only the router of a pool has it. */
  adopt?(instance: object, manager: TransactionManager): void;

  /**
   * Returns an anchor to the calling code's transaction. Work that is inside that already, or in a savepoint of
   * it, stays there.
   */
  anchor(): Anchor {
    const scope = currentScope();
    const home = currentContext(this)?.transaction;
    return (work) => {
      const caller = currentContext(this)?.transaction;
      for (let each = caller; each; each = each.parent) if (each === home) return work();
      // Keep the caller's locks if it is in the same attempt, so that they learn that their bodies use the transaction.
      const isRelated = caller !== undefined && caller.root === home?.root;
      return runInScope(isRelated ? scopeWith('lockedCall', currentScope().lockedCall, scope) : scope, work);
    };
  }

  /** Runs a library's own `transaction(callback)`: as a savepoint inside a transaction, and otherwise as an attempt. */
  async transaction<R>(body: () => R | PromiseLike<R>, options?: LibraryOptions): Promise<R> {
    const participant = await this.participate(options);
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

  /** Like `transaction`, but the caller ends it, and only work that is passed to its `run` takes part. */
  async begin(options?: LibraryOptions): Promise<ManualTransaction> {
    let rollsBack = false;
    const participant = await this.participate(options, () => rollsBack);
    const outside = currentScope();
    let ending: Promise<void> | undefined;
    const end = (commits: boolean): Promise<void> => {
      if (!ending) rollsBack = !commits;
      return (ending ??= runInScope(outside, () => participant.end(undefined, undefined)));
    };
    return {
      run: participant.around(() => this.anchor()),
      commit: () => end(true),
      rollback: () => end(false).catch(ignore),
    };
  }

  private async participate(options: LibraryOptions = {}, rollbackIf?: () => boolean): Promise<Participant> {
    const { propagation = 'savepoint', isolation, readOnly } = options;
    const enclosing = currentContext(this)?.transaction;
    const manager = options.manager ?? (enclosing?.isActive ? enclosing.connection.manager : this.manager);
    const call = { propagation, isolation, readOnly, rollbackIf };
    const participant = await participate(manager, call, 'transaction()');
    // The library believes that this is a whole transaction, so its local settings must end with it.
    if (propagation === 'savepoint' && participant.transaction?.parent) {
      participant.transaction.beforeRelease = [];
    }
    return participant;
  }
}

export function routerOf(driver: Driver<unknown>): Router<unknown> | undefined {
  return driver[ROUTER] as Router<unknown> | undefined;
}
