import type { Failure } from '../core/protocol.js';
import { currentCancellation } from '../scope/cancellation.js';
import { pointIfDeadline } from '../scope/deadline-stack.js';
import { runWithEntry } from '../scope/storage.js';
import type { Participant, TransactionContext } from './context.js';
import type { TransactionOptions } from './options.js';
import type { Transaction } from './transaction.js';

/**
 * A call that takes part in the enclosing transaction or savepoint. From its first use of that, the commit waits
 * for it even if its caller doesn't. One that hasn't used it by the end is late work, and is refused as a whole.
 */
export class JoinedCall implements Participant, TransactionContext {
  readonly transaction: Transaction;
  readonly cancellation = currentCancellation();
  private isWorking = false;
  private hasEnded = false;

  constructor(
    private readonly key: object,
    private readonly outer: TransactionContext,
    private readonly options: TransactionOptions,
  ) {
    this.transaction = outer.transaction;
  }

  get suspended(): TransactionContext | undefined {
    return this.outer.suspended;
  }

  get isInJoinedCall(): boolean {
    return !this.hasEnded || this.outer.isInJoinedCall === true;
  }

  noteWork(): void {
    if (this.isWorking) return;
    this.isWorking = true;
    if (!this.hasEnded) this.transaction.startWork();
    this.outer.noteWork?.();
  }

  around<R>(body: () => R): R {
    return runWithEntry(this.key, this, body);
  }

  async end(failure: Failure | undefined, result: unknown): Promise<void> {
    const { transaction } = this;
    const { rollbackIf } = this.options;
    try {
      if (failure) return transaction.setRollbackOnly('a call that joined it failed', failure);
      // Its end stands for its commit: a body that stops at an abort must not have its half kept.
      const aborted = this.cancellation?.check();
      if (aborted) throw pointIfDeadline(aborted.error);
      if (rollbackIf && (await rollbackIf(result)))
        transaction.setRollbackOnly('rollbackIf asked for it in a joined call');
    } catch (error) {
      transaction.setRollbackOnly('a call that joined it failed', { error });
      throw error;
    } finally {
      this.hasEnded = true;
      if (this.isWorking) transaction.finishWork();
    }
  }
}
