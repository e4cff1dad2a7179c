import { ignore } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import { unitsIn, type UnitOfWork } from '../../scope/unit-of-work.js';
import { currentContext } from '../../transactions/context.js';
import { SET_READ_ONLY } from '../../transactions/defaults.js';
import type { BeginOptions, DatabaseRules, Driver, Execute, Guard } from '../../transactions/driver.js';
import { rolledBack } from '../../transactions/errors.js';
import { isSavepointHookIn } from '../../transactions/savepoint.js';
import type { Transaction } from '../../transactions/transaction.js';
import { abortedAroundError, readOnlyError, refusedError } from './errors.js';
import { markedHandle } from './handles.js';
import { Level } from './level.js';
import { SharedConnection } from './shared-connection.js';

type Savepoints = Exclude<DatabaseRules['savepoints'], false>;

/** The unit of work of an outermost transaction. */
type Attempt = UnitOfWork & { readonly transaction: Transaction };

const WRITE = /^\s*(INSERT|UPDATE|DELETE|REPLACE)\b/i;
const READ = /^\s*SELECT\b/i;
const CHECK_CONSTRAINTS = 'SET CONSTRAINTS ALL IMMEDIATE';

/** One test's run of a sandbox: it turns transactions and plain statements into savepoints that take turns. */
export class Session {
  /** What stands for the driver's plain handle. */
  handle: unknown;
  /** Whether the server can check deferred constraints, and make a savepoint read-only. */
  isPostgres = false;
  private realHandle: unknown;
  private readonly connection: SharedConnection;
  private readonly savepoints: Savepoints;
  private readonly bottom: Level;
  /** The level of each `Transaction`. */
  private readonly levels = new WeakMap<object, Level>();

  constructor(
    driver: Driver<unknown>,
    private readonly maxWaitMs: number,
  ) {
    this.connection = new SharedConnection(driver);
    this.savepoints = this.connection.rules.savepoints as Savepoints;
    this.bottom = new Level(maxWaitMs);
  }

  /** @param previous Spares it the question of what the server can do. */
  async start(previous: Session | undefined): Promise<void> {
    this.realHandle = await this.connection.begin(this.guard);
    this.handle = this.handleOf(this.bottom);
    // A driver doesn't say which database it is for.
    this.isPostgres =
      previous?.isPostgres ??
      (await this.inLevel(undefined, (level) => this.checkConstraints(level)).then(
        () => true,
        () => false,
      ));
  }

  rollBack(): Promise<void> {
    const rollingBack = this.connection.rollBack(this.maxWaitMs);
    this.bottom.close();
    return rollingBack;
  }

  /** A driver's `begin`. */
  async begin(
    run: (handle: unknown, execute: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    const { connection } = this;
    const progress = { isCommitting: false };
    try {
      await this.inLevel(options, async (level) => {
        if (options.transaction) this.levels.set(options.transaction, level);
        options.onConnect?.(connection.interruptsFor(level));
        if (options.readOnly && this.isPostgres) await connection.execute(level, SET_READ_ONLY);
        await run(this.handleOf(level), (sql) => inTurn(level, () => connection.execute(level, sql)));
        progress.isCommitting = true;
        // Work that was started inside it and not awaited may still be open.
        await inTurn(level, () => this.checkAsCommitDoes(level));
      });
    } catch (error) {
      // A real COMMIT that fails may have gone through. This one has not.
      const needsSaying = progress.isCommitting && !connection.rules.isCommitRefusal(error);
      throw needsSaying ? rolledBack('the sandbox could not keep it', { error }) : error;
    }
  }

  /** Every statement of the real handle comes here. */
  private readonly guard: Guard = (statement, sql) => {
    const level = (lookUp(this, currentScope()) as Level | undefined) ?? this.levelOfCurrentTransaction();
    if (!level?.options) return this.sendPlain(statement, sql);
    const write = level.options.readOnly && !this.isPostgres && WRITE.exec(sql ?? '');
    if (write) return Promise.reject(readOnlyError(write[1].toUpperCase()));
    return level.options.guard(() => inTurn(level, () => this.sendIn(level, statement, sql)), sql);
  };

  private handleOf(level: Level): unknown {
    return markedHandle(this.realHandle, (use) => runWithEntry(this, level, use));
  }

  private async sendPlain<T>(statement: () => PromiseLike<T>, sql: string | undefined): Promise<T> {
    const refused = typeof sql === 'string' && this.connection.rules.refusedStatement(sql);
    if (refused) throw refusedError(refused);
    return await this.inLevel(undefined, async (level) => {
      this.connection.independentWrites.noteStatement(level, sql);
      const answer = await this.connection.send(level, statement);
      if (!READ.test(sql ?? '')) await this.checkAsCommitDoes(level);
      return answer;
    });
  }

  /** MySQL and SQLite roll everything back at some errors, and the next statement would then commit by itself. */
  private sendIn<T>(level: Level, statement: () => PromiseLike<T>, sql: string | undefined): Promise<T> {
    return this.connection.send(level, async (execute) => {
      this.connection.independentWrites.noteStatement(level, sql);
      try {
        return await statement();
      } catch (error) {
        const scope = await (async () => await this.connection.rules.failureScope(error, execute))().catch(
          ignore,
        );
        if (scope === 'transaction' || !scope) level.doubt = { error };
        throw error;
      }
    });
  }

  /** Runs `work` under a savepoint, which is kept if it fulfils. */
  private async inLevel<T>(
    options: BeginOptions | undefined,
    work: (level: Level) => Promise<T>,
  ): Promise<T> {
    const { connection, savepoints } = this;
    const parent = await this.takeTurnOutside();
    const level = new Level(this.maxWaitMs, parent, options);
    const name = `context_decorators_sandbox_${level.depth}`;
    // The commands are the parent's, since they must get through when the level's own statements no longer do.
    const command = (make: (name: string) => string): Promise<unknown> =>
      connection.execute(parent, make(name));
    try {
      await command(savepoints.create).catch((error: unknown) => {
        throw connection.rules.isRepeatedFailure(error) ? abortedAroundError(error) : error;
      });
      try {
        const result = await work(level);
        level.close();
        await command(savepoints.release);
        connection.independentWrites.noteCommit(level);
        return result;
      } catch (error) {
        level.close();
        try {
          await command(savepoints.rollBack);
          await command(savepoints.release);
        } catch {
          // The rollback of a parent that has closed takes this level with it.
          if (!parent.isClosed) connection.lose(level.doubt ? level.doubt.error : error);
        }
        throw error;
      }
    } finally {
      level.leave();
    }
  }

  /**
   * For work that is no part of an open transaction. If the calling code is inside one, as with 'new' and 'suspend',
   * that one is waiting for it, so it goes on top of that one's level. Other work waits until all have ended.
   */
  private async takeTurnOutside(): Promise<Level> {
    for (;;) {
      this.connection.refuseIfEnded();
      const enclosing = this.levelWhere(
        ({ transaction }, level) => !level.isClosed && !isSavepointHookIn(transaction),
      );
      const level = enclosing ?? this.bottom;
      await level.takeTurn();
      if (!level.isClosed) return level;
      level.endTurn();
    }
  }

  /** For a statement from a handle that can't say whose it is. */
  private levelOfCurrentTransaction(): Level | undefined {
    return this.levelWhere(
      ({ database, transaction }) => currentContext(database)?.transaction.root === transaction,
    );
  }

  /** The innermost that fits, of the transactions around the calling code. */
  private levelWhere(fits: (attempt: Attempt, level: Level) => boolean): Level | undefined {
    for (const attempt of [...unitsIn(currentScope())].reverse() as Attempt[]) {
      const level = this.levels.get(attempt.transaction);
      if (level && fits(attempt, level)) return level;
    }
    return undefined;
  }

  /** Not on top of another transaction, whose own constraints need not hold yet. */
  private async checkAsCommitDoes(level: Level): Promise<void> {
    if (this.isPostgres && level.parent === this.bottom) await this.checkConstraints(level);
  }

  /** The rollback makes them deferred again. The savepoint goes with the level's. */
  private async checkConstraints(level: Level): Promise<void> {
    const name = 'context_decorators_check';
    for (const sql of [this.savepoints.create(name), CHECK_CONSTRAINTS, this.savepoints.rollBack(name)]) {
      await this.connection.execute(level, sql);
    }
  }
}

async function inTurn<T>(level: Level, step: () => Promise<T>): Promise<T> {
  await level.takeTurn();
  try {
    return await step();
  } finally {
    level.endTurn();
  }
}
