import type { Failure } from '../core/protocol.js';
import { Queue } from '../scope/queue.js';
import { withTimeLimit } from '../scope/wait.js';
import type { DatabaseRules, Execute, Interrupts, Isolation } from './driver.js';
import { rolledBack } from './errors.js';

const FIRST_RECANCEL_MS = 50;

/** The connection of one attempt at a transaction. */
export class Connection {
  handle: unknown;
  /** Where the driver's router sends this transaction's statements. */
  route: unknown;
  execute: Execute | undefined;
  interrupts: Interrupts | undefined;
  /** What ended the transaction on the server. A statement sent after that would commit by itself. */
  lost: Failure | undefined;
  /** One statement at a time, so that each can still be refused when its turn comes. */
  private readonly queue = new Queue();

  constructor(
    readonly rules: DatabaseRules,
    readonly isolation: Isolation | undefined,
    readonly maxWaitMs: number,
  ) {}

  /** Gives no promise if no statement is running. */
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

  /** Lets go of the driver's objects. Their promises refer to the caller's scope, and so to earlier transactions. */
  close(): void {
    this.handle = this.route = this.execute = undefined;
  }

  refuseIfLost(): void {
    if (this.lost) throw rolledBack('a failure ended it before its body had finished', this.lost);
  }

  /**
   * Cancels the running statement, and gives the function to call when that has been answered. The function's
   * promise fulfils once no request is under way that could hit the next statement.
   */
  cancelStatement(): () => Promise<void> {
    let isAnswered = false;
    let timer: ReturnType<typeof setTimeout> | undefined;
    const cancel = async (pauseMs: number): Promise<void> => {
      try {
        const late = (): Error => new Error('The server did not answer a request to cancel a statement.');
        await withTimeLimit(Promise.resolve(this.interrupts?.cancel?.()), this.maxWaitMs, late);
        if (isAnswered) return;
        if (pauseMs > this.maxWaitMs) throw late();
        // The server ignores a request that overtakes its statement.
        timer = setTimeout(() => void (request = cancel(pauseMs * 2)), pauseMs);
      } catch (error) {
        this.lost ??= { error };
        this.interrupts?.destroy();
      }
    };
    let request = cancel(FIRST_RECANCEL_MS);
    return () => {
      isAnswered = true;
      clearTimeout(timer);
      return request;
    };
  }
}
