import { ignore } from '../../core/thenable.js';
import { currentCancellation } from '../../scope/cancellation.js';
import { Queue } from '../../scope/queue.js';
import { waitFor } from '../../scope/wait.js';
import { PoolExhaustedError } from '../../transactions/errors.js';
import {
  executeOn,
  isRead,
  type PrismaInternals,
  type PrismaRequest,
  type SendRequest,
} from './internals.js';

/** Reads share the connection, so that Prisma can still batch them. All else takes every permit. */
const ALL = 2 ** 30;

/** SQLite's one connection. Without turns, a plain statement would join whichever transaction is open on it. */
export class SqliteTurns {
  private readonly queue = new Queue(ALL);

  constructor(
    private readonly client: PrismaInternals,
    private readonly maxWaitMs: () => number,
  ) {}

  /** `Transactions` bounds this wait. */
  async forTransaction(transaction: () => Promise<void>): Promise<void> {
    if (!this.queue.tryTake(ALL)) await new Promise<void>((resolve) => this.queue.join(resolve, ALL));
    try {
      await transaction();
    } finally {
      this.queue.release(ALL);
    }
  }

  async forStatement(send: SendRequest, request: PrismaRequest): Promise<unknown> {
    const weight = isRead(request) ? 1 : ALL;
    if (!this.queue.tryTake(weight)) await this.wait(weight);
    try {
      return await send(request);
    } catch (error) {
      // Prisma runs a nested write in a transaction, and leaves that open if its COMMIT is refused.
      if (weight === ALL && request.modelName)
        await executeOn(this.client, undefined, 'ROLLBACK').catch(ignore);
      throw error;
    } finally {
      this.queue.release(weight);
    }
  }

  private async wait(weight: number): Promise<void> {
    const ms = this.maxWaitMs();
    const late = (): Error =>
      new PoolExhaustedError(
        `A statement outside a transaction waited ${ms} ms (maxWaitMs) for SQLite's one connection. A ` +
          `transaction has it until its end, so it must not wait for work that runs outside it.`,
      );
    await waitFor<void>((resolve) => this.queue.join(resolve, weight), ms, late, currentCancellation());
  }
}
