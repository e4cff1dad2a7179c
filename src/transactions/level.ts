import type { Failure } from '../core/protocol.js';
import { withTimeLimit } from '../core/time-limit.js';
import type { Connection } from './connection.js';
import { rolledBack, TransactionEndedError } from './errors.js';
import type { TransactionOptions } from './options.js';
import { isEchoOfFailure } from './sql.js';

export type Hook = () => unknown;

/** Whether a level's writes are to be kept, and if not, what its call throws. */
export interface Verdict {
  readonly keep: boolean;
  readonly failure?: Failure;
}

/** Something that happens once. It makes a promise only if someone waits, and they all share it. */
class Moment {
  private promise: Promise<void> | undefined;
  private resolve: (() => void) | undefined;

  wait(limit?: { readonly ms: number; readonly late: () => Error }): Promise<void> {
    if (this.promise) return this.promise;
    const arrival = new Promise<void>((resolve) => (this.resolve = resolve));
    return (this.promise = limit ? withTimeLimit(arrival, limit.ms, limit.late) : arrival);
  }

  arrive(): void {
    this.resolve?.();
  }
}

/** A transaction, or a savepoint in one: what is kept or undone as a whole. */
export class Level {
  /** `ending` lasts while its COMMIT or RELEASE is under way. */
  state: 'open' | 'ending' | 'kept' | 'undone' = 'open';
  readonly hooks: Hook[] = [];
  readonly ended = new Moment();
  failedStatement: Failure | undefined;
  private doomed: Error | undefined;
  /** Statements, savepoints and joined calls that have started their work and not finished it. */
  private unfinished = 0;
  private drained: Moment | undefined;
  /** While a savepoint is open in it, the moment when that closes. */
  private savepoint: Moment | undefined;

  constructor(
    readonly connection: Connection,
    readonly parent?: Level,
  ) {}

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
    if (--this.unfinished > 0 || !this.drained || this.state !== 'open') return;
    // At once, so that nothing new starts before the waiter resumes.
    this.state = 'ending';
    this.drained.arrive();
  }

  async runStatement<T>(statement: () => PromiseLike<T>): Promise<T> {
    this.refuseIfEnded();
    this.startWork();
    try {
      while (this.savepoint) await this.waitBehind(this.savepoint);
      return await this.send(statement);
    } catch (error) {
      if (!isEchoOfFailure(error)) this.failedStatement = { error };
      throw error;
    } finally {
      this.finishWork();
    }
  }

  /** Sends a statement without waiting for an open savepoint, as that savepoint's own commands must. */
  send<T>(statement: () => PromiseLike<T>): Promise<T> {
    return this.connection.inOrder(() => {
      this.refuseIfEnded();
      return statement();
    });
  }

  /** Waits until no savepoint is open, then holds all other work of this level until `closeSavepoint`. */
  async openSavepoint(): Promise<void> {
    this.startWork();
    try {
      while (this.savepoint) await this.waitBehind(this.savepoint);
    } catch (error) {
      this.finishWork();
      throw error;
    }
    this.savepoint = new Moment();
  }

  closeSavepoint(): void {
    this.savepoint?.arrive();
    this.savepoint = undefined;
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
    this.ended.arrive();
  }

  /** To keep the level now would keep half of a call that nobody awaited. */
  private drain(): Promise<void> {
    const { maxWaitMs: ms } = this.connection;
    const why =
      `work that nobody awaited was still using it ${ms} ms after its body returned. ` +
      `Await that work, or start it with db.afterCommit() or detached()`;
    this.drained = new Moment();
    return this.drained.wait({ ms, late: () => this.doom(why) });
  }

  /** The savepoint may in turn be waiting for this work, or for a lock that it holds. */
  private waitBehind(savepoint: Moment): Promise<void> {
    const { maxWaitMs: ms } = this.connection;
    return savepoint.wait({
      ms,
      late: () => this.doom(`work waited ${ms} ms for a savepoint to close (maxWaitMs)`),
    });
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
