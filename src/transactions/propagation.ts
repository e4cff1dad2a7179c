/** Decides what a transactional call does about the transaction around it. */
import type { Failure } from '../core/protocol.js';
import { READY } from '../core/thenable.js';
import { currentCancellation, pointIfDeadline } from '../scope/cancellation.js';
import { currentScope, runInScope, runWithEntry } from '../scope/storage.js';
import { Attempt } from './attempt.js';
import { contextOfLateCall, currentContext, suspendedScope } from './context.js';
import type { Participant, TransactionContext } from './context.js';
import { ISOLATIONS } from './driver.js';
import type { TransactionManager } from './manager.js';
import type { CallOptions } from './options.js';
import { Savepoint } from './savepoint.js';
import type { Transaction } from './transaction.js';

/** It returns no promise for a call that joins, so one that nobody awaits starts before its caller can commit. */
export function participate(
  manager: TransactionManager,
  options: CallOptions,
  where: string,
): Participant | Promise<Participant> {
  if (options.propagation === 'suspend') return outside(manager);
  const context = currentContext(manager.key);
  if (!context || context.transaction.isActive) return propagate(manager, context, options, where);
  return contextOfLateCall(context).then((present) => propagate(manager, present, options, where));
}

function propagate(
  manager: TransactionManager,
  context: TransactionContext | undefined,
  options: CallOptions,
  where: string,
): Participant | Promise<Participant> {
  const { propagation, isolation } = options;
  if (propagation === 'never') {
    if (!context) return outside(manager);
    throw new TypeError(`${where}: has propagation: 'never', but was called inside a transaction.`);
  }
  if (propagation === 'mandatory' && !context) {
    throw new TypeError(`${where}: has propagation: 'mandatory', but was called outside a transaction.`);
  }
  if (!context || propagation === 'new') return new Attempt(manager, options, where).begin();

  const { isolation: enclosing, manager: beganBy } = context.transaction.connection;
  if (manager.afterBegin && manager.afterBegin !== beganBy.afterBegin) {
    const fix = `Begin it with this call's Transactions, or use propagation: 'new'.`;
    throw new TypeError(`${where}: would join a transaction that didn't run its afterBegin. ${fix}`);
  }
  if (isolation && ISOLATIONS.indexOf(isolation) > ISOLATIONS.indexOf(enclosing)) {
    const fix = `Ask for it on the outermost call, or use propagation: 'new'.`;
    throw new TypeError(
      `${where}: needs ${isolation}, but the enclosing transaction is ${enclosing}. ${fix}`,
    );
  }
  return propagation === 'savepoint'
    ? new Savepoint(context, options, where).begin()
    : new JoinedCall(context, options);
}

function outside({ key }: TransactionManager): Participant {
  return {
    around: (body) => runInScope(suspendedScope(key, currentScope()), body),
    end: () => READY,
  };
}

/**
 * A call that takes part in the enclosing transaction or savepoint. Once it has used the transaction, the commit
 * waits for it even if its caller doesn't. If the transaction ends before that first use, the whole call is late work.
 */
class JoinedCall implements Participant, TransactionContext {
  readonly transaction: Transaction;
  readonly cancellation = currentCancellation();
  private isWorking = false;
  private hasEnded = false;

  constructor(
    private readonly outer: TransactionContext,
    private readonly options: CallOptions,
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
    return runWithEntry(this.transaction.root.database, this, body);
  }

  async end(failure: Failure | undefined, result: unknown): Promise<void> {
    const { transaction } = this;
    const { rollbackIf } = this.options;
    try {
      if (failure) return transaction.setRollbackOnly('a call that joined it failed', failure);
      // A body may return early because of an abort, so an abort fails the call even if the body didn't throw.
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
