import { ignore } from '../../core/thenable.js';
import { runInScope } from '../../scope/storage.js';
import { withTimeLimit } from '../../scope/wait.js';
import { Connection } from '../../transactions/connection.js';
import { DriverCall } from '../../transactions/driver-call.js';
import type { DatabaseRules, Driver, Execute, Guard, Interrupts } from '../../transactions/driver.js';
import { endedError } from '../../transactions/errors.js';
import { DEFAULT_MAX_WAIT_MS, TransactionManager } from '../../transactions/manager.js';
import { Transaction } from '../../transactions/transaction.js';
import { lostError, rolledBackError, undoneError } from './errors.js';
import { IndependentWrites } from './independent-writes.js';
import type { Level } from './level.js';

/** The one real transaction of a test. Nothing here can commit it. */
export class SharedConnection {
  readonly rules: DatabaseRules;
  readonly independentWrites = new IndependentWrites();
  private readonly transaction: Transaction;
  private readonly connection: Connection;
  private readonly driverCall: DriverCall;
  /** The level whose statement is on the server, and a request to cancel that. */
  private running: Level | undefined;
  private cancelling: Promise<unknown> | undefined;

  constructor(driver: Driver<unknown>) {
    this.rules = new TransactionManager(driver, DEFAULT_MAX_WAIT_MS).rules;
    this.connection = new Connection(this.rules, undefined, DEFAULT_MAX_WAIT_MS);
    this.transaction = new Transaction(this.connection);
    this.driverCall = new DriverCall(driver, this.transaction, 'sandbox.start');
  }

  /** Gives the driver's handle, whose statements go to `guard`. */
  async begin(guard: Guard): Promise<unknown> {
    await runInScope(undefined, () => this.driverCall.begin(guard, false, undefined));
    if (this.connection.execute) return this.connection.handle;
    await this.rollBack(DEFAULT_MAX_WAIT_MS);
    throw new TypeError('sandbox: this driver has no savepoints. Its begin must call run(handle, execute).');
  }

  /** Whether a statement may be sent is decided at the last moment: after the end, it would commit by itself. */
  send<T>(level: Level, statement: (execute: Execute) => PromiseLike<T>): Promise<T> {
    const { connection } = this;
    return connection.inTurn(async () => {
      this.refuseIfEnded();
      if (level.isClosed) throw endedError();
      if (level.doubt) throw level.doubt.error;
      this.running = level;
      try {
        return await statement(connection.execute as Execute);
      } finally {
        this.running = undefined;
        if (this.cancelling) await this.cancelling;
        this.cancelling = undefined;
      }
    });
  }

  execute(level: Level, sql: string): Promise<unknown> {
    return this.send(level, (execute) => {
      this.independentWrites.noteCommand(sql);
      return execute(sql);
    });
  }

  /** They act only while the running statement is one of `level`. */
  interruptsFor(level: Level): Interrupts {
    const { interrupts } = this.connection;
    const cancel = async (): Promise<void> => {
      if (this.running !== level) return;
      const request = Promise.resolve(interrupts?.cancel?.());
      this.cancelling = request.catch((error: unknown) => this.destroy(error));
      await request;
    };
    return {
      cancel: interrupts?.cancel && cancel,
      destroy: () => {
        if (this.running === level) this.destroy(new Error('A statement could not be cancelled.'));
      },
    };
  }

  lose(error: unknown): void {
    this.connection.lost ??= { error };
  }

  refuseIfEnded(): void {
    if (!this.transaction.isActive) throw rolledBackError();
    if (this.connection.lost) throw lostError(this.connection.lost.error);
  }

  /** It rejects if the test can't be trusted, or a statement is still running after `maxWaitMs`. */
  async rollBack(maxWaitMs: number): Promise<void> {
    this.transaction.end('rolled back');
    const answered = this.connection.inTurn(ignore);
    const finishing = this.driverCall.finish({ commits: false });
    await withTimeLimit(answered, maxWaitMs, () => {
      const error = new Error(
        `sandbox: a statement was still running ${maxWaitMs} ms (maxWaitMs) after rollback(). Await it in its test.`,
      );
      this.destroy(error);
      return error;
    });
    const { failure } = await finishing;
    if (failure) throw failure.error;
    if (this.connection.lost) throw lostError(this.connection.lost.error);
    if (this.independentWrites.mayHaveMisled) throw undoneError();
  }

  private destroy(error: unknown): void {
    this.lose(error);
    this.connection.interrupts?.destroy();
  }
}
