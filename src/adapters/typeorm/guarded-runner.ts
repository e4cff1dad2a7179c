import type { QueryRunner } from 'typeorm';
import type { Failure } from '../../core/protocol.js';
import { ignore, isObject } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import { causesOf } from '../../transactions/causes.js';
import type { BeginOptions, Isolation } from '../../transactions/driver.js';
import { AfterCommitError, CommitUnknownError, rolledBack } from '../../transactions/errors.js';
import { answeredWithRollback, brokeBeforeCommit, refusedStreamError } from '../databases/errors.js';
import type { Database, Session } from './databases.js';

type Query = (sql: string, ...rest: unknown[]) => Promise<unknown>;

interface Runner extends QueryRunner {
  isTransactionActive: boolean;
  /** TypeORM counts its own nested `transaction()` calls, and while one is open commits only to its savepoint. */
  transactionDepth: number;
}

const START = 'START TRANSACTION';

/** One transaction's query runner. Repositories and builders escape a proxy on the manager, but all end here. */
export class GuardedRunner {
  private readonly runner: Runner;
  private readonly query: Query;
  private state: 'starting' | 'open' | 'committing' | 'committed' | 'rolling back' = 'starting';
  /** Why COMMIT was not carried out, as the server gave it. */
  private commitFailure: Failure | undefined;
  /** A subscriber's failed statement that took the transaction with it. */
  private lost: Failure | undefined;
  private endedEarly: Error | undefined;

  constructor(
    runner: QueryRunner,
    private readonly session: Session,
    private readonly database: Database,
    private readonly options: BeginOptions,
  ) {
    this.runner = runner as Runner;
    this.query = runner.query.bind(runner) as Query;
    const guardedQuery: Query = (sql, ...rest) =>
      lookUp(this, currentScope())
        ? this.unguardedQuery(sql, rest)
        : options.guard(() => this.execute(sql, ...rest), sql);
    runner.query = guardedQuery as QueryRunner['query'];
    runner.stream = () => Promise.reject(refusedStreamError());

    // Only here does the server's own answer show. What `query` gives or throws may be a subscriber's doing.
    const { broadcaster } = runner;
    const broadcast = broadcaster.broadcastAfterQueryEvent.bind(broadcaster);
    broadcaster.broadcastAfterQueryEvent = (
      result,
      sql,
      values,
      succeeded,
      ms,
      answer: unknown,
      error: unknown,
    ) => {
      this.noteAnswer(sql, answer, succeeded ? undefined : { error });
      broadcast(result, sql, values, succeeded, ms, answer, error);
    };
  }

  async start(): Promise<void> {
    const level = this.options.isolation?.toUpperCase() as Uppercase<Isolation> | undefined;
    await this.unguarded(() => this.runner.startTransaction(level));
    this.state = 'open';
  }

  execute(sql: string, ...rest: unknown[]): Promise<unknown> {
    const refusal = this.refusal();
    return refusal ? Promise.reject(refusal) : this.unguarded(() => this.query(sql, ...rest));
  }

  async commit(): Promise<void> {
    const { runner } = this;
    if (this.session.isBroken()) throw brokeBeforeCommit();
    if (runner.transactionDepth !== 1)
      throw rolledBack("one of TypeORM's own transactions was still open in it");
    try {
      await this.unguarded(() => runner.commitTransaction());
    } catch (error) {
      throw this.outcomeOf(error);
    }
  }

  /** Rolls back unless it has committed. It throws if a statement had ended the transaction by itself. */
  async rollBack(): Promise<void> {
    const { runner } = this;
    if (this.state === 'committed') runner.isTransactionActive = false;
    if (runner.isTransactionActive && !this.session.isBroken()) {
      this.state = 'rolling back';
      runner.transactionDepth = 1;
      // As in TypeORM's own transactions, the error that led here is the one to report.
      await this.unguarded(() => runner.rollbackTransaction()).catch(ignore);
    }
    if (this.endedEarly) throw this.endedEarly;
  }

  /** The error to report when `commitTransaction` has thrown `error`. */
  private outcomeOf(error: unknown): unknown {
    const { state, commitFailure } = this;
    if (state === 'open') return this.refusal() ?? rolledBack('a subscriber failed before COMMIT', { error });
    if (state === 'committed') return new AfterCommitError([error], undefined);
    if (commitFailure)
      return causesOf(error).includes(commitFailure.error as never) ? error : commitFailure.error;
    return new CommitUnknownError('A subscriber or the logger failed at COMMIT, which may have been sent.', {
      cause: error,
    });
  }

  private noteAnswer(sql: string, answer: unknown, failure: Failure | undefined): void {
    if (this.state === 'open' && !failure) this.endedEarly ??= this.database.earlyCommitIn?.(answer);
    if (this.state !== 'committing' || sql !== 'COMMIT') return;
    // TypeORM doesn't tell when PostgreSQL answers COMMIT with ROLLBACK.
    if (isObject(answer) && answer.command === 'ROLLBACK') {
      failure = { error: answeredWithRollback() };
    }
    this.commitFailure ??= failure;
    if (!this.commitFailure) this.state = 'committed';
  }

  /** Once the transaction is gone, a statement would commit by itself. */
  private refusal(): Error | undefined {
    if (this.state === 'rolling back') return undefined;
    return this.endedEarly ?? (this.lost && rolledBack("a subscriber's statement failed", this.lost));
  }

  /** The guard is closed at COMMIT, and a subscriber's query would wait in it for the one that set it off. */
  private unguarded<T>(step: () => Promise<T>): Promise<T> {
    return runWithEntry(this, true, step);
  }

  /** TypeORM's own START TRANSACTION, COMMIT and ROLLBACK, and what subscribers send. */
  private async unguardedQuery(sql: string, rest: unknown[]): Promise<unknown> {
    const refusal = this.refusal();
    if (refusal) throw refusal;
    const isCommit = sql === 'COMMIT' && this.state === 'open';
    if (isCommit) this.state = 'committing';
    let answer: unknown;
    try {
      answer = await this.query(sql === START && this.options.readOnly ? `${START} READ ONLY` : sql, ...rest);
    } catch (error) {
      if (this.state === 'starting' || this.state === 'open') await this.noteFailure(error);
      throw error;
    }
    if (isCommit && this.commitFailure) throw this.commitFailure.error;
    return answer;
  }

  private async noteFailure(error: unknown): Promise<void> {
    try {
      if ((await this.database.rules.failureScope(error, this.query)) === 'statement') return;
    } catch {
      // A transaction that can't be asked can't be trusted.
    }
    this.lost ??= { error };
  }
}
