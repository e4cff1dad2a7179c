/**
 * TypeORM makes a query runner for each operation, and sends every statement through one. Inside a transaction a
 * runner *takes part*: it uses that transaction's connection, whichever it has had before. Outside one, and in a
 * transaction of its own that it began outside, it is as TypeORM made it.
 */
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
  /** Set on a runner that stays on one transaction. */
  anchor: Anchor | undefined;
  /** Its request for a connection of its own. One that is released before this settles would keep the connection. */
  readonly connecting: Promise<unknown> | undefined;
  readonly takesPart: boolean;
  readonly broadcaster: Broadcaster;
  /** Runs `work` in the transaction that this runner's statements belong to. */
  inside<R>(work: () => R): R;
}

/** One call of `save`, `remove`, `softRemove` or `recover`. It is in the scope, under its `RoutedPool`. */
export interface Save {
  data: unknown;
  hasWritten: boolean;
  /** The outermost transaction that it runs in, once that has begun. */
  root?: Transaction | undefined;
}

/** The one runner that subscribers see for the whole of an outermost transaction, as in TypeORM's own. */
export const subscribersRunners = new WeakMap<Transaction, RoutedRunner>();

/** Another transaction that a subscriber begins is no part of the save around it. */
export function currentSave(pool: RoutedPool): Save | undefined {
  const save = lookUp(pool, currentScope()) as Save | undefined;
  const root = save?.root && currentContext(pool.router)?.transaction.root;
  return !root || root === save.root ? save : undefined;
}

export function routedRunnerClass(Base: RunnerClass, pool: RoutedPool): RunnerClass {
  const { router } = pool;
  const connections = new WeakMap<Transaction, Promise<unknown>>();
  const current = (): Transaction | undefined => currentContext(router)?.transaction;

  class Routed extends Base implements RoutedRunner {
    // These have no initial values, since TypeORM's constructor sets some before a subclass could.
    declare anchor: Anchor | undefined;
    declare connecting: Promise<unknown> | undefined;
    /** What `startTransaction` has opened inside a transaction of ours, the innermost last. */
    declare private savepoints: ManualTransaction[] | undefined;
    /** The transaction in which the last of those ended. */
    declare private finishedIn: Transaction | undefined;
    declare private hasOwnTransaction: boolean;
    declare private wasReleased: boolean;
    declare private ownData: unknown;
    declare private ownBroadcaster: Broadcaster;

    get takesPart(): boolean {
      if (this.hasOwnTransaction) return false;
      return this.home !== undefined || (!this.wasReleased && router.isRouting);
    }

    /** An entity loads a lazy relation through the runner that read it, until that is released. */
    get isReleased(): boolean {
      return this.wasReleased || (this.anchor !== undefined && !this.inside(current)?.root.isActive);
    }

    set isReleased(isReleased: boolean) {
      this.wasReleased = isReleased;
    }

    /** It is true inside ours, since TypeORM takes no row lock otherwise. */
    get isTransactionActive(): boolean {
      if (this.hasOwnTransaction || this.home) return true;
      const transaction = current();
      // A `finally` that rolls back while this is true must do nothing after the runner's own commit.
      return transaction !== undefined && transaction !== this.finishedIn;
    }

    set isTransactionActive(isActive: boolean) {
      this.hasOwnTransaction = isActive;
    }

    /** A broadcaster puts its own runner in each event. */
    get broadcaster(): Broadcaster {
      return this.seenRunner.ownBroadcaster;
    }

    set broadcaster(broadcaster: Broadcaster) {
      this.ownBroadcaster = broadcaster;
    }

    /** Saves may run side by side on one runner, so each keeps its `data` in its scope. */
    get data(): unknown {
      return this.save?.data ?? this.seenRunner.ownData;
    }

    set data(data: unknown) {
      const isFromConstructor = this.ownData === undefined;
      if (isFromConstructor) this.ownData = data;
      else if (this.save) this.save.data = data;
      else this.seenRunner.ownData = data;
    }

    inside<R>(work: () => R): R {
      const { home } = this;
      return home ? home(work) : work();
    }

    override connect(): Promise<unknown> {
      return this.takesPart ? this.inside(borrow) : (this.connecting = super.connect());
    }

    /** Not an async function, which would take the place of a frame of the user's in the stack of an error. */
    override query(sql: string, ...rest: unknown[]): Promise<unknown> {
      if (!this.takesPart) return super.query(sql, ...rest);
      return this.inside(() => {
        const transaction = current();
        if (transaction?.isActive === false) return Promise.reject(transaction.lateWorkError());
        const { save } = this;
        const answer = super.query(sql, ...rest);
        if (!save || sql.startsWith('SELECT ')) return answer.catch(throwUnwrapped);
        const noteFailure = (error: unknown): never => {
          // Any other error is a subscriber's, who may have thrown after the statement.
          save.hasWritten ||= !(isObject(error) && 'driverError' in error);
          return throwUnwrapped(error);
        };
        return answer.then((result) => ((save.hasWritten = true), result), noteFailure);
      });
    }

    override async startTransaction(level?: string): Promise<void> {
      if (!this.takesPart) return await super.startTransaction(level);
      const savepoint = await this.inside(async () => {
        // In late work this throws, where `begin` would start another transaction.
        const parent = contextForWork(router)?.transaction;
        return guardingHooks(await router.begin({ isolation: isolationOf(level) }), parent);
      });
      (this.savepoints ??= []).push(savepoint);
    }

    override commitTransaction(): Promise<void> {
      return this.takesPart ? this.end('commit') : super.commitTransaction();
    }

    override rollbackTransaction(): Promise<void> {
      return this.takesPart ? this.end('rollback') : super.rollbackTransaction();
    }

    override release(): Promise<void> {
      return this.savepoints?.length ? this.releaseAfter('rollback') : super.release();
    }

    /** Unlike TypeORM's own disposal, this doesn't commit a transaction that the runner only takes part in. */
    dispose(own: () => Promise<void>): Promise<void> {
      return this.hasOwnTransaction ? own.call(this) : this.releaseAfter('commit');
    }

    /** Where its statements go, if that isn't simply the current transaction. */
    private get home(): Anchor | undefined {
      return this.savepoints?.at(-1)?.run ?? this.anchor;
    }

    private get save(): Save | undefined {
      return this.hasOwnTransaction ? undefined : currentSave(pool);
    }

    /** The runner that subscribers see in place of this one. */
    private get seenRunner(): Routed {
      const root = this.hasOwnTransaction ? undefined : this.inside(current)?.root;
      return (root && (subscribersRunners.get(root) as Routed | undefined)) ?? this;
    }

    /** As in TypeORM, a savepoint whose commit has failed stays until it is rolled back. */
    private async end(how: 'commit' | 'rollback'): Promise<void> {
      const savepoint = this.savepoints?.at(-1);
      if (!savepoint) {
        const why = "this query runner has started no transaction, and can't end the one around it";
        throw new TypeError(`${how}Transaction: ${why}. To roll that back, throw.`);
      }
      if (how === 'commit') await savepoint.commit();
      this.savepoints?.pop();
      this.finishedIn = current();
      if (how === 'rollback') await savepoint.rollback();
    }

    private async releaseAfter(how: 'commit' | 'rollback'): Promise<void> {
      try {
        while (this.savepoints?.length) await this.end(how);
      } finally {
        await (how === 'commit' ? this.release() : super.release());
      }
    }
  }

  /** All runners in one transaction or savepoint share a borrowed connection, which needs no release. */
  function borrow(): Promise<unknown> {
    const transaction = current();
    const connection = (transaction && connections.get(transaction)) ?? pool.borrow();
    if (transaction) connections.set(transaction, connection);
    return connection;
  }

  const key = (Symbol as { asyncDispose?: symbol }).asyncDispose;
  const own = key && (Base.prototype as Record<symbol, (() => Promise<void>) | undefined>)[key];
  if (own) {
    Reflect.set(Routed.prototype, key, function (this: Routed) {
      return this.dispose(own);
    });
  }
  return Routed;
}

/** TypeORM wraps whatever its connection throws. Our refusals and the reason of an abort are no failed queries. */
function throwUnwrapped(error: unknown): never {
  const inner = isObject(error) && error.driverError;
  const isOurs = inner instanceof TypeError || (isObject(inner) && String(inner.code).startsWith('ERR_'));
  throw isOurs || (inner && inner === currentCancellation()?.check()?.error) ? inner : error;
}
