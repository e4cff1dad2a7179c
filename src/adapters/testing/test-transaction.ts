import { pointAtCaller } from '../../core/stack.js';
import { ignore, isObject } from '../../core/thenable.js';
import type { Method } from '../../decorators/layer.js';
import { EMPTY_SCOPE, type UnitOfWork } from '../../scope/scope.js';
import { currentScope, lookUp, runInScope, runWithEntry } from '../../scope/storage.js';
import { withTimeLimit } from '../../scope/wait.js';
import { Connection } from '../../transactions/connection.js';
import { currentContext } from '../../transactions/context.js';
import { SET_READ_ONLY } from '../../transactions/defaults.js';
import type { BeginOptions, DatabaseRules, Driver, Execute, Guard } from '../../transactions/driver.js';
import { codeOf, endedError, rolledBack, TransactionEndedError } from '../../transactions/errors.js';
import { isSavepointHookIn } from '../../transactions/hooks.js';
import { DEFAULT_MAX_WAIT_MS, TransactionManager } from '../../transactions/manager.js';
import { IndependentWrites, Level } from './level.js';

type Savepoints = Exclude<DatabaseRules['savepoints'], false>;

/** What a read-only level refuses on a server that can't make a savepoint read-only. */
const WRITE = /^\s*(INSERT|UPDATE|DELETE|REPLACE)\b/i;

/** The one real transaction of a test. Its `handle` and `begin` stand in for the driver's. */
export class TestTransaction {
  handle: unknown;
  /** Whether the server can check deferred constraints, and make a savepoint read-only. */
  private isPostgres = false;
  private readonly connection: Connection;
  private readonly bottom: Level;
  /** The level of each `Attempt` of the code under test. */
  private readonly levels = new WeakMap<object, Level>();
  private readonly independentWrites = new IndependentWrites();
  /** The level whose statement is on the server, and a request to cancel that. */
  private running: { readonly level: Level; cancelling?: Promise<unknown> } | undefined;

  constructor(
    driver: Driver<unknown>,
    private readonly maxWaitMs: number,
  ) {
    this.connection = new Connection(new TransactionManager(driver, DEFAULT_MAX_WAIT_MS));
    this.bottom = new Level(maxWaitMs);
  }

  /** @param previous The last test's transaction, which knows already what the server can do. */
  async start(previous: TestTransaction | undefined): Promise<this> {
    await runInScope(EMPTY_SCOPE, () => this.connection.begin('sandbox.start', { guard: this.guard }));
    if (!this.connection.execute) {
      await this.rollBack();
      throw new TypeError(
        'sandbox: this driver has no savepoints. Its begin must call run(handle, execute).',
      );
    }
    this.handle = this.handleOf(this.bottom);
    // A driver doesn't say which database it is for, so try a statement that only PostgreSQL has.
    const probe = (): Promise<boolean> => this.inLevel(undefined, (level) => this.checkConstraints(level));
    this.isPostgres = previous?.isPostgres ?? (await probe().catch(() => false));
    return this;
  }

  /** It rejects if the test can't be trusted, or a statement is still running after `maxWaitMs`. */
  async rollBack(): Promise<void> {
    const { connection, maxWaitMs: ms } = this;
    if (this.bottom.isClosed) return;
    this.bottom.close();
    const late = `sandbox: a statement was still running ${ms} ms (maxWaitMs) after rollback(). Await it in its test.`;
    const answered = withTimeLimit(connection.inTurn(ignore), ms, () => {
      const error = new Error(late);
      connection.destroy(error);
      return error;
    });
    const [, failure] = await Promise.all([answered, connection.end(false)]);
    // A failed ROLLBACK has kept nothing, unless the driver reports that a statement committed.
    if (codeOf(failure?.error) === 'ERR_COMMIT_UNKNOWN') throw failure?.error;
    this.refuseIfLost();
    if (!this.independentWrites.mayHaveMisled) return;
    throw new Error(
      'sandbox: a rollback undid writes that a real database would have kept, so later results of this test may ' +
        "be wrong. They were made while a transaction was open but outside it: with 'new' or 'suspend', or " +
        'through a handle that takes no part in it. Run this test without a sandbox.',
    );
  }

  /** Runs a transaction of the code under test, as a level. */
  async begin(
    run: (handle: unknown, execute: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    const { rules, interrupts } = this.connection;
    const progress = { isCommitting: false };
    // A routed driver adds the statements that end this transaction's local settings to this list.
    const restoring: string[] = [];
    if (options.transaction) Object.assign(options.transaction, { beforeRelease: restoring });
    options.setRules?.(rules);
    try {
      await this.inLevel(options, async (level) => {
        if (options.transaction) this.levels.set(options.transaction, level);
        options.onConnect?.({
          cancel: interrupts?.cancel && (() => this.cancel(level)),
          destroy: () =>
            this.running?.level === level &&
            this.connection.destroy(new Error('A statement could not be cancelled.')),
        });
        if (options.readOnly && this.isPostgres) await this.execute(level, SET_READ_ONLY);
        await run(this.handleOf(level), (sql) => level.inTurn(() => this.execute(level, sql)));
        progress.isCommitting = true;
        // Work that was started inside it and not awaited may still be open.
        await level.inTurn(async () => {
          await this.checkAsCommitDoes(level);
          for (const sql of restoring) await this.execute(level, sql);
        });
      });
    } catch (error) {
      // The caller takes such an error at COMMIT for an unknown outcome. Here it is known that nothing was kept.
      const looksUnknown = progress.isCommitting && !rules.isCommitRefusal(error);
      throw looksUnknown ? rolledBack('the sandbox could not keep it', { error }) : error;
    }
  }

  /** Every statement of the real handle comes here. */
  private readonly guard: Guard = async (statement, sql) => {
    const level =
      (lookUp(this, currentScope()) as Level | undefined) ??
      this.levelWhere((attempt) => currentContext(attempt.database)?.transaction.root === attempt);
    if (level?.options) {
      const write = level.options.readOnly && !this.isPostgres && WRITE.exec(sql ?? '');
      if (write)
        throw new Error(`sandbox: cannot execute ${write[1].toUpperCase()} in a read-only transaction.`);
      return await level.options.guard(
        () => level.inTurn(() => this.runStatement(level, statement, sql)),
        sql,
      );
    }
    const refused = typeof sql === 'string' && this.connection.rules.refusedStatement(sql);
    if (refused) {
      throw new TypeError(
        `sandbox: ${refused} is refused, since it would begin or end a transaction, and could make the test's ` +
          `writes permanent. Use db.transaction(), or run it before the first start().`,
      );
    }
    return await this.inLevel(undefined, async (own) => {
      const answer = await this.runStatement(own, statement, sql);
      if (!/^\s*SELECT\b/i.test(sql ?? '')) await this.checkAsCommitDoes(own);
      return answer;
    });
  };

  /**
   * Returns a copy of the real handle that stays on `level` wherever it is passed. An instance of a class can't be
   * copied, so its statements belong to the transaction of the code that sends them.
   */
  private handleOf(level: Level): unknown {
    const { handle } = this.connection;
    const marked = (method: Method): Method =>
      new Proxy(method, {
        apply: (_, __, args) => runWithEntry(this, level, () => method.apply(handle, args)),
      });
    if (typeof handle === 'function') return marked(handle as Method);
    if (!isObject(handle) || Object.getPrototypeOf(handle) !== Object.prototype) return handle;
    const copy = (member: unknown): unknown =>
      typeof member === 'function' ? marked(member as Method) : member;
    return Object.fromEntries(Object.entries(handle).map(([name, member]) => [name, copy(member)]));
  }

  /** Runs `work` under a savepoint, which is kept if it fulfils. */
  private async inLevel<T>(
    options: BeginOptions | undefined,
    work: (level: Level) => Promise<T>,
  ): Promise<T> {
    const parent = await this.takeTurnInParent();
    const level = new Level(this.maxWaitMs, parent, options);
    // The commands are the parent's, since they must get through when the level's own statements no longer do.
    const command = (kind: keyof Savepoints): Promise<unknown> =>
      this.execute(parent, this.savepoints[kind](`context_decorators_sandbox_${level.depth}`));
    try {
      await command('create').catch((cause: unknown) => {
        if (!this.connection.rules.isRepeatedFailure(cause)) throw cause;
        throw new Error(
          'sandbox: a statement has failed in the transaction around this work, and the one connection runs nothing ' +
            "until that is rolled back. Do this work in db.afterRollback(), or give the statement a 'savepoint'.",
          { cause },
        );
      });
      try {
        const result = await work(level).finally(() => level.close());
        await command('release');
        if (level.depth > 1 && level.hasWritten) this.independentWrites.count++;
        return result;
      } catch (error) {
        // If the rollback fails, the test's transaction is lost. But a parent that has closed undoes this level itself.
        const noteLoss = (): unknown =>
          parent.isClosed || (this.connection.lost ??= level.failure ?? { error });
        await command('rollBack')
          .then(() => command('release'))
          .catch(noteLoss);
        throw error;
      }
    } finally {
      level.leave();
    }
  }

  /**
   * Takes the turn for a new level, and returns its parent. If the calling code is inside an open transaction, as with
   * 'new' and 'suspend', that one waits for it, so its level is the parent. Other work waits for the bottom level.
   */
  private async takeTurnInParent(): Promise<Level> {
    for (;;) {
      this.refuseIfEnded();
      const enclosing = this.levelWhere((attempt, level) => !level.isClosed && !isSavepointHookIn(attempt));
      const level = enclosing ?? this.bottom;
      await level.takeTurn();
      if (!level.isClosed) return level;
      level.queue.release();
    }
  }

  /** Returns the level of the innermost attempt around the calling code for which `fits` is true. */
  private levelWhere(fits: (attempt: UnitOfWork, level: Level) => boolean): Level | undefined {
    for (const attempt of [...currentScope().units].reverse()) {
      const level = this.levels.get(attempt);
      if (level && fits(attempt, level)) return level;
    }
    return undefined;
  }

  /** It skips a level that is inside another transaction, since that one's deferred constraints need not hold yet. */
  private async checkAsCommitDoes(level: Level): Promise<void> {
    if (this.isPostgres && level.depth === 1) await this.checkConstraints(level);
  }

  /** Checks the deferred constraints now. The rollback defers them again, and the level's end releases the savepoint. */
  private async checkConstraints(level: Level): Promise<true> {
    const { create, rollBack } = this.savepoints;
    const name = 'context_decorators_check';
    for (const sql of [create(name), 'SET CONSTRAINTS ALL IMMEDIATE', rollBack(name)])
      await this.execute(level, sql);
    return true;
  }

  private get savepoints(): Savepoints {
    return this.connection.rules.savepoints as Savepoints;
  }

  /** Notes a failure that ends the transaction, as on MySQL and SQLite. The next statement would commit by itself. */
  private runStatement<T>(
    level: Level,
    statement: () => PromiseLike<T>,
    sql: string | undefined,
  ): Promise<T> {
    return this.send(level, async (execute) => {
      this.independentWrites.noteStatement(level, sql);
      try {
        return await statement();
      } catch (error) {
        const askScope = async (): Promise<string> =>
          await this.connection.rules.failureScope(error, execute);
        if ((await askScope().catch(() => 'transaction')) === 'transaction') level.failure = { error };
        throw error;
      }
    });
  }

  private execute(level: Level, sql: string): Promise<unknown> {
    return this.send(level, (execute) => (this.independentWrites.noteCommand(sql), execute(sql)));
  }

  /** Whether a statement may be sent is decided at the last moment: after the end, it would commit by itself. */
  private send<T>(level: Level, statement: (execute: Execute) => PromiseLike<T>): Promise<T> {
    return this.connection.inTurn(async () => {
      this.refuseIfEnded();
      if (level.isClosed) throw endedError();
      if (level.failure) throw level.failure.error;
      const running = (this.running = { level } as NonNullable<typeof this.running>);
      try {
        return await statement(this.connection.execute as Execute);
      } finally {
        this.running = undefined;
        await running.cancelling;
      }
    });
  }

  private async cancel(level: Level): Promise<void> {
    const { running, connection } = this;
    if (running?.level !== level) return;
    const request = Promise.resolve(connection.interrupts?.cancel?.());
    running.cancelling = request.catch((error: unknown) => connection.destroy(error));
    await request;
  }

  private refuseIfEnded(): void {
    if (!this.bottom.isClosed) return this.refuseIfLost();
    const message =
      'sandbox: this work came after rollback(), so it was refused. Await it in its test. To reach the real ' +
      'database, use a pool or client of its own.';
    throw pointAtCaller(new TransactionEndedError(message));
  }

  private refuseIfLost(): void {
    if (!this.connection.lost) return;
    throw new Error(
      'sandbox: its transaction has ended on the server, so it refuses all work until the next start(). If a ' +
        "statement committed it, the test's earlier writes are permanent.",
      { cause: this.connection.lost.error },
    );
  }
}
