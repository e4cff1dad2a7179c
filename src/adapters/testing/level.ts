import type { Failure } from '../../core/protocol.js';
import type { BeginOptions } from '../../transactions/driver.js';
import { PoolExhaustedError } from '../../transactions/errors.js';
import { SavepointQueue } from '../../transactions/transaction.js';

const SAVEPOINT = /^\s*(SAVEPOINT|ROLLBACK TO(?: SAVEPOINT)?) (\S+)/i;
/** Any SQL with one of these words, but for SELECT … FOR UPDATE. */
const WRITE = /^(?!\s*SELECT\b).*?\b(INSERT|UPDATE|DELETE|REPLACE|MERGE|CALL)\b/is;

/**
 * The test is the bottom level. Each transaction, and each statement outside one, is a savepoint above it. A level has
 * the turn in its parent's queue for as long as it is open, so that its rollback undoes nobody else's work.
 *
 * It is not a `Savepoint`: the code under test takes a level for a whole transaction, with its own hooks, locks and
 * events, and a level's failure or timeout must not doom the test's transaction.
 */
export class Level {
  isClosed = false;
  hasWritten = false;
  /** A statement's failure that may have ended the test's transaction. It has, if the rollback to this level fails. */
  failure: Failure | undefined;
  readonly depth: number;
  readonly queue: SavepointQueue;
  private child: Level | undefined;

  /** @param options Those of the transaction that this level stands for. */
  constructor(
    private readonly maxWaitMs: number,
    readonly parent?: Level,
    readonly options?: BeginOptions,
  ) {
    this.depth = parent ? parent.depth + 1 : 0;
    this.queue = new SavepointQueue(maxWaitMs);
    if (parent) parent.child = this;
  }

  async takeTurn(): Promise<void> {
    if (this.queue.tryTake() || (await this.queue.wait('sandbox'))) return;
    throw new PoolExhaustedError(
      `sandbox: work waited ${this.maxWaitMs} ms (maxWaitMs) for the one connection. A transaction has that until its end, ` +
        `so it must not wait for other work: a detached call, a request, or a lock whose holder needs the database.`,
    );
  }

  async inTurn<T>(step: () => Promise<T>): Promise<T> {
    await this.takeTurn();
    return await step().finally(() => this.queue.release());
  }

  /** Refuses further work, also in the levels above. */
  close(): void {
    this.isClosed = true;
    this.child?.leave();
  }

  /** Closes it, and ends its turn in its parent. */
  leave(): void {
    this.close();
    if (this.parent?.child !== this) return;
    this.parent.child = undefined;
    this.parent.queue.release();
  }
}

/**
 * Notices when a rollback undoes writes that a real database would have kept. These are the writes of a level inside
 * another transaction's, as with 'new'. A sandbox has only one connection, so it can't keep them.
 */
export class IndependentWrites {
  /** Whether a statement has run since such a rollback, and so may have had a wrong result. */
  mayHaveMisled = false;
  /** The number of such levels that have written and been released. */
  count = 0;
  private areUndone = false;
  private readonly countAtSavepoint = new Map<string, number>();

  /** @param sql A statement whose driver can't tell its text counts as a write. */
  noteStatement(level: Level, sql: string | undefined): void {
    this.mayHaveMisled = this.areUndone;
    if (sql === undefined || WRITE.test(sql)) level.hasWritten = true;
    else this.noteCommand(sql);
  }

  noteCommand(sql: string): void {
    const match = SAVEPOINT.exec(sql);
    if (!match) return;
    const [, command, name] = match;
    if (command.toUpperCase() === 'SAVEPOINT') this.countAtSavepoint.set(name, this.count);
    else if (this.count > (this.countAtSavepoint.get(name) ?? this.count)) this.areUndone = true;
  }
}
