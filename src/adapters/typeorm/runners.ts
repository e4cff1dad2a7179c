/**
 * The runner that takes part in our transactions. See typeorm-driver.ts for the terms. Outside them, and while it has
 * a transaction of its own that it began outside, it behaves as TypeORM made it.
 */
import type { DataSource } from 'typeorm';
import { isObject } from '../../core/thenable.js';
import { currentCancellation } from '../../scope/cancellation.js';
import { currentScope, lookUp } from '../../scope/storage.js';
import { contextForWork, currentContext } from '../../transactions/context.js';
import type { Anchor, ManualTransaction } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { guardingHooks } from '../databases/borrower.js';
import { isolationOf } from '../databases/drivers.js';
import type { Broadcaster, RoutedPool, RunnerClass, TypeormRunner } from './internals.js';

export interface RoutedRunner extends TypeormRunner {
  anchor: Anchor | undefined;
  /** Its latest request for a connection of its own. */
  readonly connecting: Promise<unknown> | undefined;
  readonly takesPart: boolean;
  readonly broadcaster: Broadcaster;
  /** Runs `work` in the transaction that this runner's statements belong to. */
  inItsTransaction<R>(work: () => R): R;
}

/** One call of `save`, `remove`, `softRemove` or `recover`. It is kept in the scope, with its `RoutedPool` as the key. */
export interface Save {
  data: unknown;
  hasWritten: boolean;
  /** The outermost transaction that it runs in, once that has begun. */
  root?: Transaction | undefined;
}

/** The one runner that subscribers see throughout an outermost transaction, as they do in one of TypeORM's own. */
export const subscribersRunners = new WeakMap<Transaction, RoutedRunner>();

export function anchoredRunner(dataSource: DataSource, { router }: RoutedPool): RoutedRunner {
  const runner = dataSource.createQueryRunner() as unknown as RoutedRunner;
  runner.anchor = router.anchor();
  return runner;
}

/** Returns the save that the calling code is part of. A new transaction that a subscriber begins is not part of it. */
export function currentSave(pool: RoutedPool): Save | undefined {
  const save = lookUp(pool, currentScope()) as Save | undefined;
  const root = save?.root && currentContext(pool.router)?.transaction.root;
  return !root || root === save.root ? save : undefined;
}

export function routedRunnerClass(Base: RunnerClass, pool: RoutedPool): RunnerClass {
  const { router } = pool;
  const current = (): Transaction | undefined => currentContext(router)?.transaction;

  class Routed extends Base implements RoutedRunner {
    // These have no initial values, since TypeORM's constructor sets some before a subclass could.
    declare anchor: Anchor | undefined;
    declare connecting: Promise<unknown> | undefined;
    /** The savepoints that `startTransaction` has opened inside a transaction of ours, the innermost last. */
    declare private savepoints: ManualTransaction[] | undefined;
    /** The transaction that was current when one of those savepoints last ended. */
    declare private lastEndedIn: Transaction | undefined;
    declare private hasOwnTransaction: boolean;
    declare private wasReleased: boolean;
    declare private ownData: unknown;
    declare private ownBroadcaster: Broadcaster;

    get takesPart(): boolean {
      if (this.hasOwnTransaction) return false;
      return this.innermostAnchor !== undefined || (!this.wasReleased && router.isRouting);
    }

    /**
     * An entity loads a lazy relation through the runner that read it, unless that is released. So an anchored runner
     * counts as released once its transaction has ended.
     */
    get isReleased(): boolean {
      return (
        this.wasReleased || (this.anchor !== undefined && !this.inItsTransaction(current)?.root.isActive)
      );
    }

    set isReleased(isReleased: boolean) {
      this.wasReleased = isReleased;
    }

    /** It is true inside a transaction of ours too, or TypeORM would refuse row locks and begin its own. */
    get isTransactionActive(): boolean {
      if (this.hasOwnTransaction || this.innermostAnchor) return true;
      const transaction = current();
      // A `finally` that rolls back while this is true must do nothing after the runner's own commit.
      return transaction !== undefined && transaction !== this.lastEndedIn;
    }

    set isTransactionActive(isActive: boolean) {
      this.hasOwnTransaction = isActive;
    }

    /** A broadcaster names its own runner in each event, so this returns that of the runner that subscribers see. */
    get broadcaster(): Broadcaster {
      return this.subscribersRunner.ownBroadcaster;
    }

    set broadcaster(broadcaster: Broadcaster) {
      this.ownBroadcaster = broadcaster;
    }

    /** Saves may run side by side on one runner, so each keeps its `data` in its scope. */
    get data(): unknown {
      return this.save?.data ?? this.subscribersRunner.ownData;
    }

    set data(data: unknown) {
      const isFromConstructor = this.ownData === undefined;
      if (isFromConstructor) this.ownData = data;
      else if (this.save) this.save.data = data;
      else this.subscribersRunner.ownData = data;
    }

    inItsTransaction<R>(work: () => R): R {
      const anchor = this.innermostAnchor;
      return anchor ? anchor(work) : work();
    }

    override connect(): Promise<unknown> {
      return this.takesPart ? this.inItsTransaction(borrow) : (this.connecting = super.connect());
    }

    /** It isn't `async`: an error's stack has room for ten frames, and one more of ours would push the user's out. */
    override query(sql: string, ...rest: unknown[]): Promise<unknown> {
      if (!this.takesPart) return super.query(sql, ...rest);
      return this.inItsTransaction(() => {
        const transaction = current();
        if (transaction?.isActive === false) return Promise.reject(transaction.lateWorkError());
        const { save } = this;
        const answer = super.query(sql, ...rest);
        if (!save || sql.startsWith('SELECT ')) return answer.catch(throwUnwrapped);
        const noteFailure = (error: unknown): never => {
          // An error with no `driverError` comes from a subscriber, who may have thrown after the statement had run.
          save.hasWritten ||= !(isObject(error) && 'driverError' in error);
          return throwUnwrapped(error);
        };
        return answer.then((result) => ((save.hasWritten = true), result), noteFailure);
      });
    }

    override async startTransaction(level?: string): Promise<void> {
      if (!this.takesPart) return await super.startTransaction(level);
      const savepoint = await this.inItsTransaction(async () => {
        // In late work this throws, where `begin` would start another transaction.
        const parent = contextForWork(router)?.transaction;
        return guardingHooks(await router.begin({ isolation: isolationOf(level) }), parent);
      });
      (this.savepoints ??= []).push(savepoint);
    }

    override commitTransaction(): Promise<void> {
      return this.takesPart ? this.endSavepoint('commit') : super.commitTransaction();
    }

    override rollbackTransaction(): Promise<void> {
      return this.takesPart ? this.endSavepoint('rollback') : super.rollbackTransaction();
    }

    override release(): Promise<void> {
      return this.savepoints?.length ? this.releaseAfter('rollback') : super.release();
    }

    /** Unlike TypeORM's own disposal, this doesn't commit a transaction that the runner only takes part in. */
    dispose(own: () => Promise<void>): Promise<void> {
      return this.hasOwnTransaction ? own.call(this) : this.releaseAfter('commit');
    }

    /** The anchor of its innermost savepoint, or else its own. Without one it follows the current transaction. */
    private get innermostAnchor(): Anchor | undefined {
      return this.savepoints?.at(-1)?.run ?? this.anchor;
    }

    private get save(): Save | undefined {
      return this.hasOwnTransaction ? undefined : currentSave(pool);
    }

    /** The runner that subscribers see in place of this one. */
    private get subscribersRunner(): Routed {
      const root = this.hasOwnTransaction ? undefined : this.inItsTransaction(current)?.root;
      return (root && (subscribersRunners.get(root) as Routed | undefined)) ?? this;
    }

    /** Ends its innermost savepoint. As in TypeORM, one whose commit has failed stays open until it is rolled back. */
    private async endSavepoint(how: 'commit' | 'rollback'): Promise<void> {
      const savepoint = this.savepoints?.at(-1);
      if (!savepoint) {
        const why = "this query runner has started no transaction, and can't end the one around it";
        throw new TypeError(`${how}Transaction: ${why}. To roll that back, throw.`);
      }
      if (how === 'commit') await savepoint.commit();
      this.savepoints?.pop();
      this.lastEndedIn = current();
      if (how === 'rollback') await savepoint.rollback();
    }

    private async releaseAfter(how: 'commit' | 'rollback'): Promise<void> {
      try {
        while (this.savepoints?.length) await this.endSavepoint(how);
      } finally {
        await (how === 'commit' ? this.release() : super.release());
      }
    }
  }

  /**
   * The runners of a transaction share one lent connection, which needs no release. The transaction keeps it. In a
   * `WeakMap` it would survive each minor garbage collection, and the whole transaction with it.
   */
  function borrow(): Promise<unknown> {
    const transaction = current();
    if (!transaction?.isActive) return pool.borrow();
    const locals = (transaction.root.locals ??= new Map<object, unknown>());
    let last = locals.get(pool) as { transaction: Transaction; connection: Promise<unknown> } | undefined;
    if (last?.transaction !== transaction)
      locals.set(pool, (last = { transaction, connection: pool.borrow() }));
    return last.connection;
  }

  // TypeORM's runners are disposable from 1.0 on, and only where Node has the symbol.
  const key = (Symbol as { asyncDispose?: symbol }).asyncDispose;
  const own = key && (Base.prototype as Record<symbol, (() => Promise<void>) | undefined>)[key];
  if (own) {
    Reflect.set(Routed.prototype, key, function (this: Routed) {
      return this.dispose(own);
    });
  }
  return Routed;
}

/** TypeORM wraps each error of its connection in a `QueryFailedError`. This unwraps our refusals and abort reasons. */
function throwUnwrapped(error: unknown): never {
  const inner = isObject(error) && error.driverError;
  const isOurs = inner instanceof TypeError || (isObject(inner) && String(inner.code).startsWith('ERR_'));
  throw isOurs || (inner && inner === currentCancellation()?.check()?.error) ? inner : error;
}
