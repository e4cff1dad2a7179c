import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { ignore } from '../core/thenable.js';
import {
  Cancellation,
  currentCancellation,
  pointIfDeadline,
  withCancellation,
} from '../scope/cancellation.js';
import type { Scope, UnitLocks, UnitOfWork } from '../scope/scope.js';
import { refuseOtherVersions, sharedState, type CallState } from '../scope/shared.js';
import { currentScope, runInScope, withEntry } from '../scope/storage.js';
import { isUnderLock, noteAbortOutcome, prepareCommit, withUnit } from '../scope/unit-of-work.js';
import { Connection } from './connection.js';
import { firstOpen, nearestContext, type Participant, type TransactionContext } from './context.js';
import { DriverCall } from './driver-call.js';
import { ROUTER, type Guard, type HasEnded } from './driver.js';
import { codeOf, hasCode, isPoolTimeout, PoolExhaustedError, rolledBack, staleReadError } from './errors.js';
import { runCommitHooks, runRollbackHooks } from './hooks.js';
import type { TransactionManager } from './manager.js';
import type { CallOptions } from './options.js';
import { watchRowWaits } from './row-waits.js';
import { Transaction, type Hook, type TransactionOutcome } from './transaction.js';
import { identify, untilEnded } from './unclear-commit.js';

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
  /** Whether it is at repeatable read, and a statement has fixed what it sees. */
  hasSnapshot = false;
  locks: UnitLocks | undefined;
  /** Dropped at the end, like the connection's handle: a timer that the body set keeps this attempt in memory. */
  private driverCall: DriverCall | undefined;
  private readonly releases: ((hasFailed: boolean) => Promise<void>)[] = [];

  /** @param method `Class.method`, for errors. */
  constructor(
    readonly manager: TransactionManager,
    private readonly options: CallOptions,
    readonly method: string,
  ) {
    this.database = manager.key;
    this.suspended = firstOpen(nearestContext(manager.key));
    this.transaction = new Transaction(new Connection(manager, options.isolation, this));
  }

  get isOpen(): boolean {
    return this.transaction.isActive;
  }

  onEnd(release: (hasFailed: boolean) => Promise<void>): void {
    this.releases.push(release);
  }

  async begin(): Promise<this> {
    const { manager, method, transaction, since } = this;
    let stopTracking: (() => void) | undefined;
    sharedState().transactions.add(this);
    try {
      refuseOtherVersions(method);
      stopTracking = this.suspended && manager.trackWait(transactionsFrom(this.suspended), method);
      this.driverCall = new DriverCall(transaction, method);
      await this.driverCall.begin(this.guard, this.options, currentCancellation());
    } catch (error) {
      const aborted = this.cancellation.check();
      const isTimeout = error instanceof PoolExhaustedError || isPoolTimeout(error);
      const reason = isTimeout ? 'exhausted' : aborted ? 'aborted' : 'failed';
      const waitedMs = performance.now() - since;
      sharedState().observer?.emit({ type: 'transaction.refused', method, waitedMs, reason });
      noteAbortOutcome(aborted?.error, true);
      this.cancellation.end();
      sharedState().transactions.delete(this);
      // A timer created either of these errors, so its stack lacks the user's code. Add it.
      throw error instanceof PoolExhaustedError ? pointAtCaller(error) : pointIfDeadline(error);
    } finally {
      stopTracking?.();
    }
    sharedState().observer?.emit({ type: 'transaction.began', method, waitedMs: performance.now() - since });

    const { afterBegin } = manager;
    const onBegin = manager.driver[ROUTER]?.onBegin;
    try {
      if (onBegin) await this.runInside(onBegin);
      if (afterBegin) await this.runInside(() => afterBegin(manager.handleIn(transaction) as never));
    } catch (error) {
      // This rolls back, and throws the error.
      await this.end({ error }, undefined);
    }
    return this;
  }

  /** Runs a hook inside the transaction. If the transaction has been aborted, it throws the reason instead. */
  async runInside(hook: Hook): Promise<void> {
    const aborted = this.cancellation.check();
    if (aborted) throw aborted.error;
    await this.around(async () => await hook());
  }

  /** Fails it with `error` if it is still waiting for its connection. */
  refuseWait(error: unknown): void {
    this.driverCall?.refuse(error);
  }

  around<R>(body: () => R): R {
    const scope = withUnit(this, withCancellation(this.cancellation, currentScope()));
    return runInScope(withEntry(this.database, this, scope), body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    const { transaction, database: key } = this;
    try {
      // The body may have caught the error of a statement that the abort stopped.
      const wasInterrupted = transaction.graceMs <= 0 || transaction.connection.isDestroyed;
      const stopped = bodyFailure ?? (wasInterrupted ? this.cancellation.check() : undefined);
      const prepared = asOwnOutcome(
        await transaction.prepare(stopped, result, this.options.rollbackIf, this),
      );
      const scope = currentScope();
      const finishing =
        prepared.commits && isUnderLock(this, scope) ? this.commitUnderLock(scope) : this.finish(prepared);
      const { commits, failure, isUnknown } = await finishing;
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
      sharedState().transactions.delete(this);
    }
  }

  /** Whether it is known to have rolled back because of a conflict or a deadlock, so that a retry may succeed. */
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

  /** Refuses a read that would see old data under a lock, and watches a statement that could close a cycle. */
  onSend(sql: string | undefined, scope: Scope, cancel: (error: unknown) => void): (() => void) | undefined {
    const { isolation, rules } = this.transaction.connection;
    if (isolation === 'repeatable read' && rules.snapshotUse) {
      const lock = this.hasSnapshot && this.locks?.lockAfterSnapshot(scope);
      const isText = typeof sql === 'string';
      if (lock && isText && rules.snapshotUse(sql) === 'reads') throw staleReadError(lock);
      this.hasSnapshot ||= !isText || rules.snapshotUse(sql) !== undefined;
    }
    return this.watchForDeadlock(scope, cancel);
  }

  /** Only an attempt that is nested in another transaction, or is under a lock, can be part of such a deadlock. */
  private watchForDeadlock(scope: Scope, cancel: (error: unknown) => void): (() => void) | undefined {
    if (!this.suspended && !isUnderLock(this, scope)) return undefined;
    return watchRowWaits(this.manager, this.transaction.connection.interrupts?.sessionId, cancel);
  }

  private async commitUnderLock(scope: Scope): Promise<TransactionOutcome> {
    const mayWrite = !this.options.readOnly;
    let hasEnded: HasEnded | undefined;
    try {
      if (mayWrite) hasEnded = await identify(this.transaction.connection, this.cancellation);
    } catch (error) {
      const failure = { error: rolledBack('its last statement before COMMIT failed', { error }) };
      return await this.finish({ commits: false, failure: this.cancellation.check() ?? failure });
    }
    await prepareCommit(this, scope);
    const outcome = await this.finish({ commits: true });
    if (mayWrite && outcome.isUnknown) await untilEnded(this.manager, hasEnded);
    return outcome;
  }

  private finish(intended: TransactionOutcome): Promise<TransactionOutcome> {
    const aborted = intended.commits && this.cancellation.check();
    const outcome = aborted ? { commits: false, failure: aborted } : intended;
    const finishing = (this.driverCall as DriverCall).finish(outcome, currentCancellation());
    // A deferred constraint can make COMMIT wait for a row. This is the one case in which it is cancelled.
    const cancel = (): void =>
      void this.transaction.connection.interrupts?.cancel?.().then(undefined, ignore);
    const stopWatching = outcome.commits && this.watchForDeadlock(currentScope(), cancel);
    return stopWatching ? finishing.finally(stopWatching) : finishing;
  }

  /** Every attempt that has begun ends here, once the server has answered. */
  private settle(state: 'committed' | 'rolled back' | 'unknown'): void {
    this.transaction.end(state);
    const { method, since } = this;
    sharedState().observer?.emit({ type: EVENTS[state], method, openMs: performance.now() - since });
    noteAbortOutcome(this.cancellation.check()?.error, state === 'rolled back');
    this.cancellation.end();
    this.suspended = firstOpen(this.suspended);
    this.driverCall = undefined;
    this.transaction.connection.close();
  }

  private async releaseAll(hasFailed: boolean): Promise<unknown[]> {
    const releases = await Promise.allSettled(this.releases.splice(0).map((release) => release(hasFailed)));
    return releases.flatMap((release): unknown[] => (release.status === 'rejected' ? [release.reason] : []));
  }
}

/** Wraps a nested transaction's error that reports a commit, or the caller would think that this one has committed. */
function asOwnOutcome(outcome: TransactionOutcome): TransactionOutcome {
  const { failure } = outcome;
  const code = codeOf(failure?.error);
  if (code !== 'ERR_AFTER_COMMIT' && code !== 'ERR_COMMIT_UNKNOWN') return outcome;
  return { commits: false, failure: { error: rolledBack('another transaction inside it failed', failure) } };
}

function transactionsFrom(context: TransactionContext | undefined): Transaction[] {
  const transactions: Transaction[] = [];
  for (; context; context = context.suspended) transactions.push(context.transaction.root);
  return transactions;
}

/** Returns the running attempts. It recognises them by shape, since another installed copy may have made them. */
function attempts(): Attempt[] {
  return [...sharedState().transactions].filter((call): call is Attempt => 'refuseWait' in call);
}

/** For a shutdown: each call that is waiting for a connection fails with `error`, and its body never starts. */
export function refuseConnectionWaits(error: unknown): void {
  for (const attempt of attempts()) attempt.refuseWait(error);
}

/** For a shutdown: rolls every open transaction back by closing its connection. A COMMIT is left to finish. */
export function abandonTransactions(error: unknown): void {
  for (const { isOpen, cancellation, transaction } of attempts()) {
    if (!isOpen) continue;
    cancellation.abort(error);
    transaction.connection.destroy(error);
  }
}
