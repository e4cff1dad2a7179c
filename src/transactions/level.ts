import type { Failure } from '../core/protocol.js';
import { withTimeLimit } from '../core/time-limit.js';
import type { Connection } from './connection.js';
import { rolledBack, TransactionEndedError } from './errors.js';
import { Line } from './line.js';
import type { TransactionOptions } from './options.js';
import { isEchoOfFailure, refuseControlStatement } from './sql.js';

export type Hook = () => unknown;

/** Whether a level's writes are to be kept, and if not, what its call throws. */
export interface Verdict {
  readonly keep: boolean;
  readonly failure?: Failure;
}

/** A transaction, or a savepoint in one: what is kept or undone as a whole. */
export class Level {
  /** `ending` lasts while its COMMIT or RELEASE is under way. */
  state: 'open' | 'ending' | 'kept' | 'undone' = 'open';
  readonly hooks: Hook[] = [];
  failedStatement: Failure | undefined;
  private doomed: Error | undefined;
  /** Statements, savepoints and joined calls that have started their work and not finished it. */
  private unfinished = 0;
  private onDrained: (() => void) | undefined;
  private readonly awaitingEnd: (() => void)[] = [];
  /** A savepoint has the turn for as long as it is open, a statement only to take its place on the connection. */
  private readonly line: Line;

  constructor(
    readonly connection: Connection,
    readonly parent?: Level,
  ) {
    // The savepoint may in turn be waiting for the work behind it, or for a lock that this work holds.
    const ms = connection.maxWaitMs;
    this.line = new Line(ms, () => this.doom(`work waited ${ms} ms for a savepoint to close (maxWaitMs)`));
  }

  get root(): Level {
    return this.parent?.root ?? this;
  }

  get isLive(): boolean {
    return this.state === 'open' && (this.parent?.isLive ?? true);
  }

  refuseIfEnded(): void {
    if (!this.isLive) throw endedError();
  }

  /** It will be undone whatever its body returns. */
  doom(why: string, reason?: Failure): Error {
    return (this.doomed ??= rolledBack(why, reason));
  }

  startWork(): void {
    this.unfinished++;
  }

  finishWork(): void {
    if (--this.unfinished > 0 || !this.onDrained || this.state !== 'open') return;
    // At once, so that nothing new starts before the waiter resumes.
    this.state = 'ending';
    this.onDrained();
  }

  async runStatement<T>(statement: () => PromiseLike<T>, sql: string | undefined): Promise<T> {
    this.refuseIfEnded();
    refuseControlStatement(sql);
    this.startWork();
    try {
      const turn = this.line.take();
      if (turn) await turn;
      const answer = this.send(statement);
      this.line.release();
      return await answer;
    } catch (error) {
      if (!this.failedStatement || !isEchoOfFailure(error)) this.failedStatement = { error };
      throw error;
    } finally {
      this.finishWork();
    }
  }

  /** Sends a statement without waiting for an open savepoint, as that savepoint's own commands must. */
  send<T>(statement: () => PromiseLike<T>): Promise<T> {
    return this.connection.inOrder(async () => {
      this.refuseIfEnded();
      return await statement();
    });
  }

  /** Waits until no savepoint is open, then holds all other work of this level until `closeSavepoint`. */
  async openSavepoint(): Promise<void> {
    this.startWork();
    try {
      await this.line.take();
    } catch (error) {
      this.finishWork();
      throw error;
    }
  }

  closeSavepoint(): void {
    this.line.release();
    this.finishWork();
  }

  /** Closes the level to new work, and decides its fate. */
  async judge(
    failure: Failure | undefined,
    result: unknown,
    rollbackIf: TransactionOptions['rollbackIf'],
  ): Promise<Verdict> {
    try {
      if (!failure && !(rollbackIf && (await rollbackIf(result)))) {
        if (this.unfinished > 0 && !this.doomed) await this.drain();
        if (this.doomed) throw this.doomed;
        this.state = 'ending';
        if (this.failedStatement) await this.refuseIfAborted();
        return { keep: true };
      }
    } catch (error) {
      failure = { error };
    }
    this.end('undone');
    return { keep: false, failure };
  }

  end(state: 'kept' | 'undone'): void {
    this.state = state;
    for (const resume of this.awaitingEnd.splice(0)) resume();
  }

  untilEnded(): Promise<void> {
    return new Promise((resolve) => this.awaitingEnd.push(resolve));
  }

  /** To keep the level now would keep half of a call that nobody awaited. */
  private drain(): Promise<void> {
    const { maxWaitMs: ms } = this.connection;
    const why =
      `work that nobody awaited was still using it ${ms} ms after its body returned. ` +
      `Await that work, or start it with db.afterCommit() or detached()`;
    return withTimeLimit(new Promise((resolve) => (this.onDrained = resolve)), ms, () => this.doom(why));
  }

  /** After a failed statement PostgreSQL answers COMMIT with ROLLBACK, and most libraries call that a success. */
  private async refuseIfAborted(): Promise<void> {
    const { connection, parent } = this;
    const probe = (): PromiseLike<unknown> => connection.execute?.('SELECT 1') ?? Promise.resolve();
    try {
      await (parent ? parent.send(probe) : connection.inOrder(probe));
    } catch {
      throw rolledBack('a statement in it failed, and the error was caught', this.failedStatement);
    }
  }
}

export function endedError(): TransactionEndedError {
  return new TransactionEndedError(
    'This work outlived its transaction. Await it inside the transaction, or start it with detached() to run ' +
      'it outside.',
  );
}
