import type { Failure } from '../core/protocol.js';
import { ignore, NativePromise, promised, READY } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import { stopTimer, waitFor, type StartWait } from '../scope/wait.js';
import { SET_READ_ONLY } from './defaults.js';
import { ROUTER } from './driver.js';
import type { BeginOptions, DatabaseRules, Execute, Interrupts, Isolation } from './driver.js';
import { PoolExhaustedError, rolledBack } from './errors.js';
import type { TransactionManager } from './manager.js';

/** How long the server has to answer after an abort, before the connection is closed. */
const AFTER_ABORT_MS = 1500;
/** How long a driver has to report, once its connection has been closed. */
const AFTER_DESTROY_MS = 100;
/** The first pause between two requests to cancel one statement. */
const FIRST_RECANCEL_MS = 50;

type OwnCommand<T> = (execute: Execute) => PromiseLike<T> | T;

/** The driver's callback rejects with this, to make the driver roll back. No user sees it. */
class RollbackRequest extends Error {
  override readonly message = 'The transaction is rolling back.';
}

/**
 * One call of the driver's `begin`, and so one connection with an open transaction.
 *
 * A driver wants the whole transaction as one callback. Ours does nothing but wait for `end`. So a transaction can
 * surround a generator or a subscription, and no library gets to replace the body's error.
 *
 * Statements take turns here, and not in the library's own queue, so that each can be refused until it is sent.
 */
export class Connection {
  handle: unknown;
  /** Where the driver's router sends this transaction's statements. */
  route: unknown;
  execute: Execute | undefined;
  interrupts: Interrupts | undefined;
  rules: DatabaseRules;
  /** What ended the transaction on the server. A statement sent after that would commit by itself. */
  lost: Failure | undefined;
  isDestroyed = false;
  /** Whether the user's code has sent a statement. */
  isUsed = false;
  private readonly queue = new Queue();
  /** Rejects `begin`. It is set only while that waits. */
  private failBegin: ((error: unknown) => void) | undefined;
  /** Settles the driver's callback, so that the driver commits or rolls back. */
  private settleCallback: ((commits: boolean) => void) | undefined;
  /** Whether `end` has been called, or `begin` has given up. */
  private isEnding = false;
  /** Fulfils when the driver's `begin` has settled, with its failure if it had one. */
  private driverResult: Promise<Failure | undefined> | undefined;
  /** For a driver that can't interrupt a statement: rejects the running one, which then goes on as `stillRunning`. */
  private rejectStatement: ((error: unknown) => void) | undefined;
  private stillRunning: Promise<unknown> | undefined;

  /** @param manager The manager of the call that began the transaction. */
  constructor(
    readonly manager: TransactionManager,
    private requestedIsolation?: Isolation,
  ) {
    this.rules = manager.rules;
  }

  get isolation(): Isolation {
    return this.requestedIsolation ?? this.rules.defaultIsolation;
  }

  set isolation(isolation: Isolation) {
    this.requestedIsolation = isolation;
  }

  /** The number of statements that wait for their turn. */
  get waiting(): number {
    return this.queue.waiting;
  }

  get isIdle(): boolean {
    return this.queue.available > 0;
  }

  // The beginning and the end

  /** Fulfils once the transaction has begun. It rejects after `maxWaitMs`, or at an abort. */
  begin(
    where: string,
    { guard, readOnly, transaction }: Pick<BeginOptions, 'guard' | 'readOnly' | 'transaction'>,
    cancellation?: Cancellation,
  ): Promise<void> {
    const { driver, maxWaitMs } = this.manager;
    const options: BeginOptions = {
      isolation: this.requestedIsolation,
      readOnly,
      guard,
      transaction,
      onConnect: (interrupts) => {
        if (this.isEnding) throw new RollbackRequest();
        this.interrupts = interrupts;
      },
      setRules: (rules) => void (this.rules = rules),
      setRoute: driver[ROUTER] && ((target) => void (this.route = target)),
    };
    let onBegun: (() => void) | undefined;
    const start: StartWait<void> = (resolve, reject) => {
      onBegun = resolve;
      this.failBegin = reject;
      return () => this.giveUpBegin();
    };
    const timedOut = (): Error =>
      new PoolExhaustedError(
        `${where}: got no connection within ${maxWaitMs} ms (maxWaitMs). The pool is exhausted, or the database doesn't answer.`,
      );
    // Set the wait up first, since a driver may call back at once. After an abort, `waitFor` doesn't call `start`.
    const waiting = waitFor(start, maxWaitMs, timedOut, cancellation);
    if (onBegun) this.callDriver(where, options, onBegun);
    return waiting;
  }

  /** Makes `begin` reject with `error`. It does nothing once the transaction has begun. */
  refuseWait(error: unknown): void {
    if (!this.failBegin) return;
    this.failBegin(error);
    this.giveUpBegin();
  }

  /** Has the driver commit or roll back. It never rejects, and returns the driver's failure if there is one. */
  end(commits: boolean, cancellation?: Cancellation): Promise<Failure | undefined> {
    const { settleCallback, manager } = this;
    const result = this.driverResult as Promise<Failure | undefined>;
    this.isEnding = true;
    // Wait for the running statement, or the part of it that ran after a ROLLBACK would commit by itself.
    if (this.isIdle && !this.stillRunning) settleCallback?.(commits);
    else
      void this.inTurn(ignore)
        .then(() => this.stillRunning)
        .then(() => settleCallback?.(commits));

    if (commits && !cancellation) return result;
    // A COMMIT has a time limit only after an abort, and a generous one. See unclear-commit.ts.
    const limited = commits
      ? this.awaitAnswer(result, Infinity, cancellation, manager.maxWaitMs)
      : this.awaitAnswer(result, manager.maxWaitMs, cancellation);
    return limited.catch((error: unknown) => ({ error }));
  }

  /** Drops the driver's objects. Their promises refer to the caller's scope, and so to earlier transactions. */
  forgetDriver(): void {
    this.handle = this.route = this.execute = undefined;
    this.settleCallback = this.driverResult = this.rejectStatement = undefined;
  }

  private callDriver(where: string, options: BeginOptions, onBegun: () => void): void {
    const { driver } = this.manager;
    const waitForEnd = (): Promise<void> =>
      new NativePromise((resolve, reject) => {
        this.failBegin = undefined;
        // V8 expects a function that is assigned straight to a property to live long, and would keep the transaction with it.
        const settle = (commits: boolean): void => (commits ? resolve() : reject(new RollbackRequest()));
        this.settleCallback = settle;
        if (this.isEnding) settle(false);
        else onBegun();
      });
    let hasRun = false;
    const run = (handle: unknown, execute?: Execute): Promise<void> => {
      if (hasRun) {
        const message = "A driver's begin must call run only once. To retry, use the retries option.";
        return NativePromise.reject(new TypeError(message));
      }
      hasRun = true;
      this.handle = handle;
      this.execute = execute;
      return options.readOnly && !driver.beginsReadOnly
        ? this.setReadOnly(where).then(waitForEnd)
        : waitForEnd();
    };
    this.driverResult = promised(() => driver.begin(run, options)).then(
      () => this.onDriverSettled(undefined),
      (error: unknown) => this.onDriverSettled(error instanceof RollbackRequest ? undefined : { error }),
    );
  }

  private async setReadOnly(where: string): Promise<void> {
    if (!this.execute) throw new TypeError(`${where}: this driver has no read-only transactions.`);
    await this.execute(SET_READ_ONLY);
  }

  private onDriverSettled(failure: Failure | undefined): Failure | undefined {
    // The driver has returned the connection to its pool, so nothing may interrupt it from here on.
    this.interrupts = undefined;
    if (!this.isEnding) {
      // The transaction didn't begin, or the driver ended it while the body was running.
      this.lost ??= failure ?? { error: new TypeError("A driver's begin must call run, and wait for it.") };
      this.failBegin?.(this.lost.error);
    }
    return failure;
  }

  /** A connection that arrives after this goes back to its pool. One that hasn't answered BEGIN is closed. */
  private giveUpBegin(): void {
    this.isEnding = true;
    this.interrupts?.destroy();
  }

  // Statements, and *commands*: the SQL that this package sends itself

  /** Returns no promise if no statement is running. */
  takeTurn(): Promise<void> | undefined {
    return this.queue.tryTake() ? undefined : new Promise((resolve) => void this.queue.join(resolve));
  }

  endTurn(): void {
    this.queue.release();
  }

  /** Runs `step` once the statements before it have been answered. */
  async inTurn<T>(step: () => PromiseLike<T> | T): Promise<T> {
    const turn = this.takeTurn();
    if (turn) await turn;
    try {
      return await step();
    } finally {
      this.endTurn();
    }
  }

  /** Settles as `answer` does, but rejects at `destroy` even if the driver can't interrupt the statement. */
  unlessDestroyed<T>(answer: PromiseLike<T>): PromiseLike<T> {
    if (this.interrupts?.cancel) return answer;
    return new Promise((resolve, reject) => {
      const running = Promise.resolve(answer).then(resolve, reject);
      this.rejectStatement = (error) => {
        this.stillRunning = running;
        reject(error);
      };
    });
  }

  /** Runs commands in their turn. Unlike a user's statement, they have a time limit. */
  command<T>(send: OwnCommand<T>, cancellation?: Cancellation): Promise<T> {
    return this.inTurn(() => this.commandNow(send, cancellation));
  }

  /** Like `command`, for a caller that has the turn already. */
  commandNow<T>(send: OwnCommand<T>, cancellation?: Cancellation): Promise<T> {
    this.refuseIfLost();
    return this.awaitAnswer(send(this.execute ?? (() => READY)), this.manager.maxWaitMs, cancellation);
  }

  /** Closes the connection and rejects if `answer` takes longer than `ms`, or `afterAbortMs` from an abort. */
  private awaitAnswer<T>(
    answer: PromiseLike<T> | T,
    ms: number,
    cancellation?: Cancellation,
    afterAbortMs = AFTER_ABORT_MS,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      let timer: ReturnType<typeof setTimeout> | undefined;
      const stop = (): void => {
        stopTimer(timer);
        stopListening?.();
      };
      const fail = (error: unknown): void => (stop(), reject(error));
      const giveUp = (): void => {
        const error = new Error('The database did not answer in time, so its connection was closed.');
        this.destroy(error);
        fail(error);
      };
      const limitTo = (limitMs: number): void => {
        clearTimeout(timer);
        if (limitMs === Infinity) return;
        // The second timer lets an answer be read that arrived while the event loop was blocked.
        timer = setTimeout(() => (timer = setTimeout(giveUp)), limitMs);
      };
      limitTo(this.isDestroyed ? AFTER_DESTROY_MS : cancellation?.check() ? afterAbortMs : ms);
      const stopListening = cancellation?.onAbort(() => limitTo(afterAbortMs));
      Promise.resolve(answer).then((value) => (stop(), resolve(value)), fail);
    });
  }

  /** Closes the connection at once, which rolls back. */
  destroy(error: unknown): void {
    this.lost ??= { error };
    if (!this.isDestroyed) this.interrupts?.destroy();
    this.isDestroyed = true;
    this.rejectStatement?.(error);
  }

  refuseIfLost(): void {
    if (this.lost) throw rolledBack('a failure ended it before its body had finished', this.lost);
  }

  /**
   * Cancels the running statement, or closes the connection if that doesn't end it in time. Call the returned function
   * when the statement has been answered. Its promise fulfils once no request to cancel could hit the next statement.
   */
  cancelStatement(): () => Promise<void> {
    let isAnswered = false;
    let timer: ReturnType<typeof setTimeout> | undefined;
    let endPause: () => void = ignore;
    const cancelUntilAnswered = async (pauseMs: number): Promise<void> => {
      await this.interrupts?.cancel?.();
      // The server ignores a request that overtakes its statement, so it is repeated.
      if (!isAnswered)
        await new Promise<void>((resolve) => (timer = setTimeout((endPause = resolve), pauseMs)));
      if (!isAnswered && !this.isDestroyed) await cancelUntilAnswered(pauseMs * 2);
    };
    const cancelling = this.awaitAnswer(cancelUntilAnswered(FIRST_RECANCEL_MS), AFTER_ABORT_MS);
    const finished = cancelling.catch((error: unknown) => this.destroy(error));
    return () => {
      isAnswered = true;
      clearTimeout(timer);
      endPause();
      return finished;
    };
  }
}
