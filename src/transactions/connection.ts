import type { Failure } from '../core/protocol.js';
import { ignore, READY } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import type { Scope, UnitOfWork } from '../scope/scope.js';
import type { DatabaseRules, Execute, Interrupts, Isolation } from './driver.js';
import { rolledBack } from './errors.js';
import type { TransactionManager } from './manager.js';

/** How long the server has to answer after an abort, before the connection is closed. */
const AFTER_ABORT_MS = 1500;
/** How long a driver has to report, once its connection has been closed. */
const AFTER_DESTROY_MS = 100;
const FIRST_RECANCEL_MS = 50;

/** What a connection knows of its attempt. */
interface AttemptView extends UnitOfWork {
  /** Called just before a statement is sent, and throws to refuse it. Returns what to call once it is answered. */
  onSend(sql: string | undefined, scope: Scope, cancel: (error: unknown) => void): (() => void) | undefined;
}

type OwnCommand<T> = (execute: Execute) => PromiseLike<T> | T;

/** The connection of one attempt. Statements take turns on it, so that each can be refused until it is sent. */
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
  /** For a driver that can't interrupt a statement: rejects the running one, which goes on as `abandoned`. */
  private abandon: ((error: unknown) => void) | undefined;
  private abandoned: Promise<unknown> | undefined;

  /** @param manager The manager of the call that began the transaction. */
  constructor(
    readonly manager: TransactionManager,
    private requestedIsolation?: Isolation,
    readonly unit?: AttemptView,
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

  /** Calls `end` once no statement is running. The rest of one that ran past a ROLLBACK would commit by itself. */
  whenQuiet(end: () => void): void {
    if (this.isIdle && !this.abandoned) end();
    else
      void this.inTurn(ignore)
        .then(() => this.abandoned)
        .then(end);
  }

  /** Passes a statement's answer on, and rejects at `destroy` also where the driver can't interrupt it. */
  unlessDestroyed<T>(answer: PromiseLike<T>): PromiseLike<T> {
    if (this.interrupts?.cancel) return answer;
    return new Promise((resolve, reject) => {
      const running = Promise.resolve(answer).then(resolve, reject);
      this.abandon = (error) => {
        this.abandoned = running;
        reject(error);
      };
    });
  }

  /** Runs commands of ours in their turn. Unlike a user's statement, they have a time limit. */
  command<T>(send: OwnCommand<T>, cancellation?: Cancellation): Promise<T> {
    return this.inTurn(() => this.commandNow(send, cancellation));
  }

  /** Like `command`, for a caller that has the turn already. */
  commandNow<T>(send: OwnCommand<T>, cancellation?: Cancellation): Promise<T> {
    this.refuseIfLost();
    return this.awaitAnswer(send(this.execute ?? (() => READY)), this.manager.maxWaitMs, cancellation);
  }

  /** Closes the connection and rejects if `answer` takes longer than `ms`, or `afterAbortMs` from an abort. */
  awaitAnswer<T>(
    answer: PromiseLike<T> | T,
    ms: number,
    cancellation?: Cancellation,
    afterAbortMs = AFTER_ABORT_MS,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      let timer: ReturnType<typeof setTimeout> | undefined;
      const stop = (): void => {
        clearTimeout(timer);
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
    this.abandon?.(error);
  }

  /** Lets go of the driver's objects. Their promises refer to the caller's scope, and so to earlier transactions. */
  close(): void {
    this.handle = this.route = this.execute = this.abandon = undefined;
  }

  refuseIfLost(): void {
    if (this.lost) throw rolledBack('a failure ended it before its body had finished', this.lost);
  }

  /**
   * Cancels the running statement, or closes the connection if that doesn't end it in time. Returns the function to
   * call when it has been answered, whose promise fulfils once no request is under way that could hit the next one.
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
