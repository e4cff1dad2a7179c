import type { EntityManager, QueryRunner } from 'typeorm';
import { ignore } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import type { BeginOptions, Isolation } from '../../transactions/driver.js';
import { AfterCommitError, rolledBack } from '../../transactions/errors.js';

type Query = (sql: string, ...rest: unknown[]) => Promise<unknown>;

interface PostgresRunner extends QueryRunner {
  /** TypeORM counts its own nested `transaction()` calls, and while one is open commits only to its savepoint. */
  transactionDepth: number;
  /** Given `true`, the pool closes the connection. */
  releasePostgresConnection(isBroken: boolean): Promise<void>;
}

/** One transaction's query runner. Repositories and builders escape a proxy on the manager, but all end here. */
export class GuardedRunner {
  readonly manager: EntityManager;
  private readonly runner: PostgresRunner;
  private readonly query: Query;
  private commitState: 'unsent' | 'sent' | 'done' = 'unsent';
  private hasUnguardedFailure = false;

  constructor(runner: QueryRunner, guard: BeginOptions['guard']) {
    this.runner = runner as PostgresRunner;
    this.manager = runner.manager;
    this.query = runner.query.bind(runner) as Query;
    const guardedQuery: Query = (sql, ...rest) =>
      lookUp(this, currentScope())
        ? this.unguardedQuery(sql, rest)
        : guard(() => this.execute(sql, ...rest), sql);
    runner.query = guardedQuery as QueryRunner['query'];
    // It would run on past the end, and its failure would turn COMMIT into a silent ROLLBACK.
    runner.stream = () => Promise.reject(new TypeError("A transaction's handle takes no stream."));
  }

  start(isolation: Isolation | undefined): Promise<void> {
    const level = isolation?.toUpperCase() as Uppercase<Isolation> | undefined;
    return this.unguarded(() => this.runner.startTransaction(level));
  }

  execute(sql: string, ...rest: unknown[]): Promise<unknown> {
    return this.unguarded(() => this.query(sql, ...rest));
  }

  async commit(): Promise<void> {
    const { runner } = this;
    if (runner.isReleased) throw rolledBack('its connection broke before COMMIT');
    if (runner.transactionDepth !== 1)
      throw rolledBack("one of TypeORM's own transactions was still open in it");
    try {
      await this.unguarded(() => runner.commitTransaction());
    } catch (error) {
      if (this.commitState === 'unsent') throw rolledBack('a subscriber failed before COMMIT', { error });
      throw this.commitState === 'done' ? new AfterCommitError([error], undefined) : error;
    }
  }

  /** Rolls back unless it has committed, and gives up the connection. */
  async close(): Promise<void> {
    const { runner } = this;
    if (runner.isTransactionActive && !runner.isReleased) {
      runner.transactionDepth = 1;
      // As in TypeORM's own transactions, the error that led here is the one to report.
      await this.unguarded(() => runner.rollbackTransaction()).catch(ignore);
    }
    // If that failed, the connection's next user would commit what is in it.
    await runner.releasePostgresConnection(runner.isTransactionActive);
  }

  /** The guard is closed at COMMIT, and a subscriber's query would wait in it for the one that set it off. */
  private unguarded<T>(step: () => Promise<T>): Promise<T> {
    return runWithEntry(this, true, step);
  }

  private async unguardedQuery(sql: string, rest: unknown[]): Promise<unknown> {
    const isCommit = sql === 'COMMIT' && this.commitState === 'unsent';
    // TypeORM doesn't tell when the server answers COMMIT with ROLLBACK.
    if (isCommit && this.hasUnguardedFailure) await this.query('SELECT 1');
    if (isCommit) this.commitState = 'sent';
    try {
      const answer = await this.query(sql, ...rest);
      if (isCommit) this.commitState = 'done';
      return answer;
    } catch (error) {
      this.hasUnguardedFailure = true;
      throw error;
    }
  }
}
