import type { EntityManager, QueryRunner } from 'typeorm';
import { currentContext } from '../../transactions/context.js';
import type { ManualTransaction, Router } from '../../transactions/router.js';
import { isolationOf } from '../databases/isolation.js';

type Method = (...args: unknown[]) => Promise<unknown>;
type Sender = 'query' | 'stream' | 'connect';
type Overridden = Sender | 'startTransaction' | 'commitTransaction' | 'rollbackTransaction' | 'release';

/** The runner of the current transaction. Unlike `router.current()`, this doesn't throw once that has ended. */
export function currentRunner(router: Router<EntityManager>): QueryRunner | undefined {
  return (currentContext(router)?.transaction.connection.route as EntityManager | undefined)?.queryRunner;
}

/**
 * Makes a query runner follow the current transaction. Outside one, and in a transaction that it began outside
 * one, the runner works as TypeORM made it.
 */
export class RunnerRoute {
  /** What `startTransaction` has opened inside a transaction of ours, the innermost last. */
  private readonly savepoints: ManualTransaction[] = [];
  /** The runner of the transaction in which the last of those ended. */
  private finishedIn: QueryRunner | undefined;
  /** TypeORM's own value of `isTransactionActive`. */
  private hasOwnTransaction = false;

  constructor(
    private readonly runner: QueryRunner,
    private readonly router: Router<EntityManager>,
  ) {
    for (const name of ['query', 'stream', 'connect'] as const) {
      this.override(name, (...args) => this.send(name, args));
    }
    this.override('startTransaction', (level) => this.start(level as string | undefined));
    this.override('commitTransaction', () => this.end('commit'));
    this.override('rollbackTransaction', () => this.end('rollback'));
    this.overrideRelease();
    // Subscribers then see one runner for the whole transaction, as they do in TypeORM's own.
    this.share('data');
    this.share('broadcaster');
    Object.defineProperty(runner, 'isTransactionActive', {
      get: () => this.isTransactionActive,
      set: (isActive: boolean) => void (this.hasOwnTransaction = isActive),
    });
  }

  /** Whether its statements go to the transaction of the code that sends them. */
  get isFollowing(): boolean {
    return !this.hasOwnTransaction && this.savepoints.length === 0 && this.router.isRouting;
  }

  /** TypeORM begins no transaction for a `save` while this is true, and takes no row lock while it is false. */
  private get isTransactionActive(): boolean {
    if (this.hasOwnTransaction || this.savepoints.length > 0) return true;
    // To code that has ended its own, true would mean that there is something left to roll back.
    const followed = this.followed;
    return followed !== undefined && followed !== this.finishedIn;
  }

  private get followed(): QueryRunner | undefined {
    return this.isFollowing ? currentRunner(this.router) : undefined;
  }

  private override(name: Overridden, routed: Method): void {
    const runner = this.runner as unknown as Record<Overridden, Method>;
    const own = runner[name];
    runner[name] = (...args) =>
      !this.runner.isReleased && (this.savepoints.length > 0 || this.isFollowing)
        ? routed(...args)
        : own.apply(runner, args);
  }

  private overrideRelease(): void {
    const { runner } = this;
    const release = runner.release.bind(runner);
    runner.release = async () => {
      try {
        while (this.savepoints.length > 0) await this.end('rollback');
      } finally {
        await release();
      }
    };
    // TypeORM's own would commit whenever `isTransactionActive` is true.
    const key = (Symbol as { asyncDispose?: symbol }).asyncDispose;
    const members = runner as unknown as Record<symbol, Method | undefined>;
    const dispose = key && members[key];
    if (!dispose) return;
    members[key] = async () => {
      if (this.hasOwnTransaction) return await dispose.call(runner);
      try {
        while (this.savepoints.length > 0) await this.end('commit');
      } finally {
        await runner.release();
      }
    };
  }

  private share(name: 'data' | 'broadcaster'): void {
    const own = { [name]: this.runner[name] };
    const owner = (): Record<string, unknown> => (this.followed ?? own) as Record<string, unknown>;
    Object.defineProperty(this.runner, name, {
      get: () => owner()[name],
      set: (value: unknown) => void (owner()[name] = value),
    });
  }

  /** Not an async function, which would take the place of a frame of the user's in the stack of an error. */
  private send(name: Sender, args: unknown[]): Promise<unknown> {
    const send = (): Promise<unknown> =>
      (this.router.current().queryRunner as unknown as Record<Sender, Method>)[name](...args);
    try {
      return this.inSavepoint(send);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private inSavepoint<R>(work: () => R): R {
    const savepoint = this.savepoints.at(-1);
    return savepoint ? savepoint.run(work) : work();
  }

  private async start(level: string | undefined): Promise<void> {
    const begin = (): Promise<ManualTransaction> => {
      // TypeORM calls this for a single statement too, which must be refused once its transaction has ended.
      this.router.current();
      return this.router.begin({ isolation: isolationOf(level) });
    };
    this.savepoints.push(await this.inSavepoint(begin));
  }

  /** As in TypeORM, one whose commit has failed stays until it is rolled back. */
  private async end(how: 'commit' | 'rollback'): Promise<void> {
    const savepoint = this.savepoints.at(-1);
    if (!savepoint) {
      throw new TypeError(
        `${how}Transaction: this query runner has started no transaction, and can't end the one around it. ` +
          'To roll that back, throw.',
      );
    }
    if (how === 'commit') await savepoint.commit();
    this.savepoints.pop();
    this.finishedIn = this.followed;
    if (how === 'rollback') await savepoint.rollback();
  }
}
