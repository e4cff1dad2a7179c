import type { Failure } from '../../core/protocol.js';
import type { BeginOptions } from '../../transactions/driver.js';
import { SavepointQueue } from '../../transactions/savepoint-queue.js';
import { noTurnError } from './errors.js';

/**
 * One level of the stack of savepoints on the sandbox's connection. The test is at the bottom, and each transaction
 * or plain statement is a level above it. A level has its parent's turn for as long as it is open, so that its
 * rollback undoes nobody else's work.
 */
export class Level {
  isClosed = false;
  /** A failure that may have ended the whole transaction. Only a rollback to this level can tell. */
  doubt: Failure | undefined;
  private child: Level | undefined;
  private readonly queue: SavepointQueue;

  /** @param options Those of the transaction that this level stands for. */
  constructor(
    private readonly maxWaitMs: number,
    readonly parent?: Level,
    readonly options?: BeginOptions,
  ) {
    this.queue = new SavepointQueue(maxWaitMs);
    if (parent) parent.child = this;
  }

  get depth(): number {
    return this.parent ? this.parent.depth + 1 : 0;
  }

  async takeTurn(): Promise<void> {
    if (!this.queue.tryTake() && !(await this.queue.wait('sandbox'))) throw noTurnError(this.maxWaitMs);
  }

  endTurn(): void {
    this.queue.release();
  }

  /** Refuses further work, also in the levels above. */
  close(): void {
    this.isClosed = true;
    this.child?.leave();
  }

  /** Closes it, and gives its parent's turn back. */
  leave(): void {
    this.close();
    if (this.parent?.child !== this) return;
    this.parent.child = undefined;
    this.parent.endTurn();
  }
}
