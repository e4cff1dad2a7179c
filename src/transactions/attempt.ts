import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { activity, type CallState } from '../scope/activity.js';
import { Cancellation, currentCancellation, withCancellation } from '../scope/cancellation.js';
import { pointIfDeadline } from '../scope/deadline-stack.js';
import { currentScope, runInScope, withEntry } from '../scope/storage.js';
import { prepareCommit, withUnit, type UnitOfWork } from '../scope/unit-of-work.js';
import { hasCode } from './causes.js';
import { Connection } from './connection.js';
import { firstOpen, nearestContext } from './context.js';
import type { Participant, TransactionContext } from './context.js';
import { DriverCall } from './driver-call.js';
import type { Guard } from './driver.js';
import { AfterCommitError, CommitUnknownError, PoolExhaustedError, rolledBack } from './errors.js';
import { runCommitHooks, runRollbackHooks } from './hooks.js';
import type { TransactionManager } from './manager.js';
import { noteAbortOutcome } from './may-have-committed.js';
import type { TransactionOptions } from './options.js';
import { Transaction, type Outcome } from './transaction.js';

const EVENTS = {
  committed: 'transaction.committed',
  'rolled back': 'transaction.rolledBack',
  unknown: 'transaction.unknown',
} as const;

/** One attempt at an outermost transaction, from the wait for its connection to its hooks. */
export class Attempt implements Participant, TransactionContext, UnitOfWork, CallState {
  readonly transaction: Transaction;
  readonly database: object;
  readonly cancellation = new Cancellation(currentCancellation());
  readonly since = performance.now();
  suspended: TransactionContext | undefined;
  /** Dropped at the end, like the connection's handle: a timer that the body set keeps this attempt in memory. */
  private driverCall: DriverCall | undefined;
  private readonly releases: ((hasFailed: boolean) => Promise<void>)[] = [];

  /** @param method `Class.method`, for errors. */
  constructor(
    private readonly manager: TransactionManager,
    private readonly options: TransactionOptions,
    readonly method: string,
  ) {
    this.database = manager.key;
    this.suspended = firstOpen(nearestContext(manager.key));
    this.transaction = new Transaction(new Connection(manager.rules, options.isolation, manager.maxWaitMs));
  }

  get isOpen(): boolean {
    return this.transaction.isActive;
  }

  onEnd(release: (hasFailed: boolean) => Promise<void>): void {
    this.releases.push(release);
  }

  async begin(): Promise<this> {
    let stopTracking: (() => void) | undefined;
    activity.get().transactions.add(this);
    try {
      stopTracking = this.suspended && this.manager.trackWait(this.suspended, this.method);
      this.driverCall = new DriverCall(this.manager.driver, this.transaction, this.method);
      await this.driverCall.begin(this.guard, this.options.readOnly, currentCancellation());
      return this;
    } catch (error) {
      this.cancellation.end();
      activity.get().transactions.delete(this);
      // A timer made either, so its stack has no caller.
      throw error instanceof PoolExhaustedError ? pointAtCaller(error) : pointIfDeadline(error);
    } finally {
      stopTracking?.();
    }
  }

  around<R>(body: () => R): R {
    const scope = withUnit(this, withCancellation(this.cancellation, currentScope()));
    return runInScope(withEntry(this.database, this, scope), body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    const { transaction, database: key } = this;
    try {
      // The body may have caught the error of a statement that the abort stopped.
      const aborted = transaction.grace.isOver ? this.cancellation.check() : undefined;
      const stopped = asOwnFailure(bodyFailure) ?? aborted;
      const prepared = await transaction.prepare(stopped, result, this.options.rollbackIf);
      const confirming = prepared.commits && prepareCommit(this, currentScope());
      if (confirming) await confirming;
      const driverCall = this.driverCall as DriverCall;
      const { commits, failure, isUnknown } = await driverCall.finish(this.unlessAborted(prepared));
      this.settle(commits ? 'committed' : isUnknown ? 'unknown' : 'rolled back');

      const releaseErrors = this.releases.length > 0 ? await this.releaseAll(failure !== undefined) : [];
      if (transaction.runningHooks) await transaction.runningHooks;
      transaction.runningHooks = undefined;
      const afterCommit = transaction.afterCommit.splice(0);
      const afterRollback = transaction.afterRollback.splice(0);
      if (transaction.state === 'rolled back' && afterRollback.length > 0) {
        await runRollbackHooks(afterRollback, key);
      }
      if (failure) throw releaseErrors.reduce(chain, pointIfDeadline(failure.error));
      if (commits && afterCommit.length > 0) await runCommitHooks(afterCommit, key, result);
    } finally {
      activity.get().transactions.delete(this);
    }
  }

  /** Whether it is known to have rolled back, over something that another attempt may not meet. */
  lostConflict(error: unknown): boolean {
    const { state, failedStatement, connection } = this.transaction;
    // The body may have put an error of its own in place of the statement's.
    const errors = [error, failedStatement?.error, connection.lost?.error];
    const isConflict = (each: unknown): boolean =>
      each !== undefined && (hasCode(each, 'ERR_DEADLOCK') || connection.rules.isConflict(each));
    return state === 'rolled back' && errors.some(isConflict);
  }

  /** A statement belongs to the savepoint of the code that sends it, whichever call was given the handle. */
  private readonly guard: Guard = (statement, sql) => {
    let context = nearestContext(this.database);
    while (context && context.transaction.root !== this.transaction) context = context.suspended;
    if (context?.transaction.isActive) context.noteWork?.();
    const { transaction, cancellation } = context ?? this;
    return transaction.runStatement(statement, sql, cancellation?.inForce());
  };

  /** Every attempt that has begun ends here, once the server has answered. */
  private settle(state: 'committed' | 'rolled back' | 'unknown'): void {
    this.transaction.end(state);
    const { method, since } = this;
    activity.get().observer?.emit({ type: EVENTS[state], method, openMs: performance.now() - since });
    noteAbortOutcome(this.cancellation.check()?.error, state === 'rolled back');
    this.cancellation.end();
    this.suspended = firstOpen(this.suspended);
    this.driverCall = undefined;
    this.transaction.connection.close();
  }

  private unlessAborted(outcome: Outcome): Outcome {
    const aborted = outcome.commits && this.cancellation.check();
    return aborted ? { commits: false, failure: aborted } : outcome;
  }

  private async releaseAll(hasFailed: boolean): Promise<unknown[]> {
    const releases = await Promise.allSettled(this.releases.splice(0).map((release) => release(hasFailed)));
    return releases.flatMap((release): unknown[] => (release.status === 'rejected' ? [release.reason] : []));
  }
}

/** From a nested transaction these errors are true, but from this one they would claim a commit that never was. */
function asOwnFailure(failure: Failure | undefined): Failure | undefined {
  const misleads = failure?.error instanceof AfterCommitError || failure?.error instanceof CommitUnknownError;
  return misleads ? { error: rolledBack('another transaction inside it failed', failure) } : failure;
}
