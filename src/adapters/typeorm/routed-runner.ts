import type { EntityManager, QueryRunner } from 'typeorm';
import { currentContext } from '../../transactions/context.js';
import type { ManualTransaction, Router } from '../../transactions/router.js';
import { isolationOf } from '../databases/isolation.js';

/** As much of TypeORM's query runners as is overridden or read here. */
interface Runner {
  readonly isReleased: boolean;
  query(...args: unknown[]): Promise<unknown>;
  stream(...args: unknown[]): Promise<unknown>;
  connect(): Promise<unknown>;
  startTransaction(level?: string): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

export type RunnerClass = new (driver: unknown, mode: unknown) => Runner;

/** The runner of the current transaction. Unlike `router.current()`, this doesn't throw once that has ended. */
export function currentRunner(router: Router<EntityManager>): QueryRunner | undefined {
  return (currentContext(router)?.transaction.connection.route as EntityManager | undefined)?.queryRunner;
}

/**
 * A subclass whose runners follow the current transaction. Outside one, and in a transaction that they began
 * outside one, they work as TypeORM's do. TypeORM makes a runner for each operation, so that must stay cheap.
 */
export function routedRunnerClass(Base: RunnerClass, router: Router<EntityManager>): RunnerClass {
  class RoutedRunner extends Base {
    // These have no initial values, since TypeORM's constructor sets some before a subclass could.
    /** What `startTransaction` has opened inside a transaction of ours, the innermost last. */
    declare private savepoints: ManualTransaction[] | undefined;
    /** The runner of the transaction in which the last of those ended. */
    declare private finishedIn: QueryRunner | undefined;
    declare private hasOwnTransaction: boolean;
    declare private ownData: unknown;
    declare private ownBroadcaster: unknown;

    /** Whether its statements go to the transaction of the code that sends them. */
    get isFollowing(): boolean {
      return !this.hasOwnTransaction && !this.savepoint && router.isRouting;
    }

    /** TypeORM begins no transaction for a `save` while this is true, and takes no row lock while it is false. */
    get isTransactionActive(): boolean {
      if (this.hasOwnTransaction || this.savepoint) return true;
      // To code that has ended its own, true would mean that there is something left to roll back.
      const { followed } = this;
      return followed !== undefined && followed !== this.finishedIn;
    }

    set isTransactionActive(isActive: boolean) {
      this.hasOwnTransaction = isActive;
    }

    /** With this and `data`, subscribers see one runner for the whole transaction, as in TypeORM's own. */
    get broadcaster(): unknown {
      return this.followed?.broadcaster ?? this.ownBroadcaster;
    }

    set broadcaster(broadcaster: unknown) {
      this.ownBroadcaster = broadcaster;
    }

    get data(): unknown {
      return this.followed?.data ?? this.ownData;
    }

    set data(data: unknown) {
      // The first value is the constructor's.
      const followed = this.ownData && this.followed;
      if (followed) (followed as { data: unknown }).data = data;
      else this.ownData = data;
    }

    override query(...args: unknown[]): Promise<unknown> {
      return this.isRouted ? this.send((runner) => runner.query(...args)) : super.query(...args);
    }

    override stream(...args: unknown[]): Promise<unknown> {
      return this.isRouted ? this.send((runner) => runner.stream(...args)) : super.stream(...args);
    }

    override connect(): Promise<unknown> {
      return this.isRouted ? this.send((runner) => runner.connect()) : super.connect();
    }

    override async startTransaction(level?: string): Promise<void> {
      if (!this.isRouted) return await super.startTransaction(level);
      // Through `send`, since TypeORM calls this for a single statement too, which must be refused in late work.
      const savepoint = await this.send(() => router.begin({ isolation: isolationOf(level) }));
      (this.savepoints ??= []).push(savepoint);
    }

    override commitTransaction(): Promise<void> {
      return this.isRouted ? this.end('commit') : super.commitTransaction();
    }

    override rollbackTransaction(): Promise<void> {
      return this.isRouted ? this.end('rollback') : super.rollbackTransaction();
    }

    override release(): Promise<void> {
      return this.savepoint ? this.releaseAfter('rollback') : super.release();
    }

    /** Unlike TypeORM's own disposal, this doesn't commit a transaction that the runner only follows. */
    dispose(own: () => Promise<void>): Promise<void> {
      return this.hasOwnTransaction ? own.call(this) : this.releaseAfter('commit');
    }

    private get savepoint(): ManualTransaction | undefined {
      return this.savepoints?.at(-1);
    }

    private get isRouted(): boolean {
      return !this.isReleased && (this.savepoint !== undefined || this.isFollowing);
    }

    private get followed(): QueryRunner | undefined {
      return this.hasOwnTransaction || this.savepoint ? undefined : currentRunner(router);
    }

    /** Not an async function, which would take the place of a frame of the user's in the stack of an error. */
    private send<R>(work: (runner: Runner) => Promise<R>): Promise<R> {
      const send = (): Promise<R> => work(router.current().queryRunner as Runner);
      try {
        return this.savepoint ? this.savepoint.run(send) : send();
      } catch (error) {
        return Promise.reject(error);
      }
    }

    /** As in TypeORM, one whose commit has failed stays until it is rolled back. */
    private async end(how: 'commit' | 'rollback'): Promise<void> {
      const { savepoint } = this;
      if (!savepoint) {
        throw new TypeError(
          `${how}Transaction: this query runner has started no transaction, and can't end the one around it. ` +
            'To roll that back, throw.',
        );
      }
      if (how === 'commit') await savepoint.commit();
      this.savepoints?.pop();
      this.finishedIn = this.followed;
      if (how === 'rollback') await savepoint.rollback();
    }

    private async releaseAfter(how: 'commit' | 'rollback'): Promise<void> {
      try {
        while (this.savepoint) await this.end(how);
      } finally {
        await (how === 'commit' ? this.release() : super.release());
      }
    }
  }

  const key = (Symbol as { asyncDispose?: symbol }).asyncDispose;
  const own = key && (Base.prototype as Record<symbol, (() => Promise<void>) | undefined>)[key];
  if (own) {
    Reflect.set(RoutedRunner.prototype, key, function (this: RoutedRunner) {
      return this.dispose(own);
    });
  }
  return RoutedRunner;
}
