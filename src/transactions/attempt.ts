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
import type { Scope, UnitLocks } from '../scope/scope.js';
import { refuseOtherVersions, sharedState, type CallState } from '../scope/shared.js';
import { currentScope, runInScope, withEntry } from '../scope/storage.js';
import { isUnderLock, noteAbortOutcome, prepareCommit, withUnit } from '../scope/unit-of-work.js';
import { Connection } from './connection.js';
import { firstOpen, nearestContext, type Participant, type TransactionContext } from './context.js';
import { ROUTER, type Guard, type HasEnded } from './driver.js';
import {
  codeOf,
  CommitUnknownError,
  hasCode,
  isPoolTimeout,
  PoolExhaustedError,
  rolledBack,
  staleReadError,
} from './errors.js';
import { runCommitHooks, runRollbackHooks } from './hooks.js';
import type { TransactionManager } from './manager.js';
import type { CallOptions } from './options.js';
import { watchRowWaits } from './row-waits.js';
import { Transaction, type Hook, type Outermost, type TransactionOutcome } from './transaction.js';
import { identify, waitUntilEnded, watchCommit } from './unclear-commit.js';

const EVENTS = {
  committed: 'transaction.committed',
  'rolled back': 'transaction.rolledBack',
  unknown: 'transaction.unknown',
} as const;

/** An outermost transaction, from the wait for its connection to its last hook. A retry is another attempt. */
export class Attempt extends Transaction implements Outermost, Participant, TransactionContext, CallState {
  readonly root: Outermost = this;
  readonly database: object;
  readonly cancellation = new Cancellation(currentCancellation());
  readonly since = performance.now();
  suspended: TransactionContext | undefined;
  hasSnapshot = false;
  hasLoggedLateWork = false;
  locks: UnitLocks | undefined;
  locals: Map<object, unknown> | undefined;
  savepointHooks: Promise<unknown> | undefined;
  private readonly releases: ((hasFailed: boolean) => Promise<void>)[] = [];

  /** @param method `Class.method`, for errors. */
  constructor(
    readonly manager: TransactionManager,
    options: CallOptions,
    readonly method: string,
  ) {
    super(new Connection(manager, options.isolation), options);
    this.database = manager.key;
    this.suspended = firstOpen(nearestContext(manager.key));
  }

  async begin(): Promise<this> {
    const { manager, method, since, guard } = this;
    let stopTracking: (() => void) | undefined;
    sharedState().transactions.add(this);
    try {
      refuseOtherVersions(method);
      stopTracking = this.suspended && manager.trackNestedWait(attemptsFrom(this.suspended), method);
      const options = { guard, readOnly: this.options.readOnly, transaction: this };
      await this.connection.begin(method, options, currentCancellation());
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
      if (onBegin) await this.runHook(onBegin);
      if (afterBegin) await this.runHook(() => afterBegin(manager.handleIn(this) as never));
    } catch (error) {
      // This rolls back, and throws the error.
      await this.end({ error }, undefined);
    }
    return this;
  }

  around<R>(body: () => R): R {
    const scope = withUnit(this, withCancellation(this.cancellation, currentScope()));
    return runInScope(withEntry(this.database, this, scope), body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    try {
      // The body may have caught the error of a statement that the abort stopped.
      const wasInterrupted = this.graceMs <= 0 || this.connection.isDestroyed;
      const stopped = bodyFailure ?? (wasInterrupted ? this.cancellation.check() : undefined);
      const prepared = asOwnOutcome(await this.prepare(stopped, result));
      const isLocked = prepared.state === 'committed' && isUnderLock(this, currentScope());
      const { state, failure } = await (isLocked ? this.commitUnderLock() : this.finish(prepared));
      this.settle(state);
      this.afterEnd(state);

      const releaseErrors = this.releases.length > 0 ? await this.releaseLocks(failure !== undefined) : [];
      if (this.savepointHooks) await this.savepointHooks;
      this.savepointHooks = undefined;
      const afterCommit = this.afterCommit.splice(0);
      const afterRollback = this.afterRollback.splice(0);
      if (state === 'rolled back' && afterRollback.length > 0)
        await runRollbackHooks(afterRollback, this.database);
      if (failure) throw releaseErrors.reduce(chain, pointIfDeadline(failure.error));
      if (state === 'committed' && afterCommit.length > 0)
        await runCommitHooks(afterCommit, this.database, result);
    } finally {
      sharedState().transactions.delete(this);
    }
  }

  async runHook(hook: Hook): Promise<void> {
    const aborted = this.cancellation.check();
    if (aborted) throw aborted.error;
    await this.around(async () => await hook());
  }

  onEnd(release: (hasFailed: boolean) => Promise<void>): void {
    this.releases.push(release);
  }

  /** Makes `begin` throw `error`, if it is still waiting for a connection. */
  refuseWait(error: unknown): void {
    this.connection.refuseWait(error);
  }

  /** Whether it is known to have rolled back because of a conflict or a deadlock, so that a retry may succeed. */
  lostConflict(error: unknown): boolean {
    const { state, failedStatement, connection } = this;
    // The body may have put an error of its own in place of the statement's.
    const errors = [error, failedStatement?.error, connection.lost?.error];
    const isConflict = (each: unknown): boolean =>
      each !== undefined && (hasCode(each, 'ERR_DEADLOCK') || connection.rules.isConflict(each));
    return state === 'rolled back' && errors.some(isConflict);
  }

  /** A statement belongs to the savepoint of the code that sends it, whichever call was given the handle. */
  private readonly guard: Guard = (statement, sql) => {
    let context = nearestContext(this.database);
    while (context && context.transaction.root !== this) context = context.suspended;
    if (context?.transaction.isActive) context.noteWork?.();
    const { transaction, cancellation } = context ?? this;
    return transaction.runStatement(statement, sql, cancellation?.inForce());
  };

  /** Refuses a read that would see old data under a lock, and watches a statement that could cause a deadlock. */
  onSend(sql: string | undefined, scope: Scope, cancel: (error: unknown) => void): (() => void) | undefined {
    const { isolation, rules } = this.connection;
    if (isolation === 'repeatable read' && rules.snapshotUse) {
      const lock = this.hasSnapshot && this.locks?.lockAfterSnapshot(scope);
      const isText = typeof sql === 'string';
      if (lock && isText && rules.snapshotUse(sql) === 'reads') throw staleReadError(lock);
      this.hasSnapshot ||= !isText || rules.snapshotUse(sql) !== undefined;
    }
    return this.watchForDeadlock(scope, cancel);
  }

  /** The deadlocks of row-waits.ts need an attempt that is inside another transaction, or is under a lock. */
  private watchForDeadlock(scope: Scope, cancel: (error: unknown) => void): (() => void) | undefined {
    if (!this.suspended && !isUnderLock(this, scope)) return undefined;
    return watchRowWaits(this.manager, this.connection.interrupts?.sessionId, cancel);
  }

  /** Confirms the locks before COMMIT. If that gets no clear answer, it keeps them until the transaction has ended. */
  private async commitUnderLock(): Promise<TransactionOutcome> {
    const mayWrite = !this.options.readOnly;
    let hasEnded: HasEnded | undefined;
    try {
      if (mayWrite) hasEnded = await identify(this.connection, this.cancellation);
    } catch (error) {
      const failure = { error: rolledBack('its last statement before COMMIT failed', { error }) };
      return await this.finish({ state: 'rolled back', failure: this.cancellation.check() ?? failure });
    }
    await prepareCommit(this, currentScope());
    const outcome = await this.finish({ state: 'committed' });
    if (mayWrite && outcome.state === 'unknown') await waitUntilEnded(this.manager, hasEnded);
    return outcome;
  }

  /** Has the driver send COMMIT or ROLLBACK. This is the last moment at which an abort prevents the commit. */
  private finish(intended: TransactionOutcome): Promise<TransactionOutcome> {
    const { connection } = this;
    const commits = intended.state === 'committed';
    const aborted = commits && this.cancellation.check();
    if (aborted) return this.finish({ state: 'rolled back', failure: aborted });
    const ending = connection.end(commits, currentCancellation());
    // A deferred constraint can make COMMIT wait for a row. A deadlock there is the only reason to cancel a COMMIT.
    const cancel = (): void => void connection.interrupts?.cancel?.().then(undefined, ignore);
    const watchers = commits ? [this.watchForDeadlock(currentScope(), cancel), watchCommit(connection)] : [];
    return ending.then((driverFailure) => {
      for (const stop of watchers) stop?.();
      return this.outcomeOf(intended, driverFailure);
    });
  }

  /** Works out what became of the transaction, from what was intended and how the driver failed. */
  private outcomeOf(intended: TransactionOutcome, driverFailure: Failure | undefined): TransactionOutcome {
    if (!driverFailure) return intended;
    const { error } = driverFailure;
    const code = codeOf(error);
    if (code === 'ERR_COMMIT_UNKNOWN') return { state: 'unknown', failure: driverFailure };
    if (intended.state === 'rolled back') {
      // A ROLLBACK that fails has committed nothing either, so its error only adds to the body's.
      if (!intended.failure || this.connection.isDestroyed) return intended;
      return { state: 'rolled back', failure: { error: chain(intended.failure.error, error) } };
    }
    if (code === 'ERR_AFTER_COMMIT') {
      // A hook of the driver's library failed after the commit. Report that with the failures of our hooks.
      this.afterCommit.unshift(() => Promise.reject((error as Error).cause));
      return intended;
    }
    if (code === 'ERR_TRANSACTION_ROLLED_BACK' || this.connection.rules.isCommitRefusal(error))
      return { state: 'rolled back', failure: driverFailure };
    const message = 'COMMIT got no clear answer, so the transaction may or may not have committed.';
    return { state: 'unknown', failure: { error: new CommitUnknownError(message, { cause: error }) } };
  }

  /** Reports the end, and drops what is not needed after it: a timer that the body set keeps this attempt in memory. */
  private afterEnd(state: TransactionOutcome['state']): void {
    const { method, since } = this;
    sharedState().observer?.emit({ type: EVENTS[state], method, openMs: performance.now() - since });
    noteAbortOutcome(this.cancellation.check()?.error, state === 'rolled back');
    this.cancellation.end();
    this.suspended = firstOpen(this.suspended);
    this.locals = undefined;
    this.connection.forgetDriver();
  }

  /** Returns the errors of the releases that failed. */
  private async releaseLocks(hasFailed: boolean): Promise<unknown[]> {
    const releases = await Promise.allSettled(this.releases.splice(0).map((release) => release(hasFailed)));
    return releases.flatMap((release): unknown[] => (release.status === 'rejected' ? [release.reason] : []));
  }
}

/** Wraps a nested transaction's error that reports a commit, or the caller would think that this one has committed. */
function asOwnOutcome(outcome: TransactionOutcome): TransactionOutcome {
  const { failure } = outcome;
  const code = codeOf(failure?.error);
  if (code !== 'ERR_AFTER_COMMIT' && code !== 'ERR_COMMIT_UNKNOWN') return outcome;
  const error = rolledBack('another transaction inside it failed', failure);
  return { state: 'rolled back', failure: { error } };
}

/** Returns the attempt of `context`, and those that were suspended around it. */
function attemptsFrom(context: TransactionContext | undefined): Transaction[] {
  const attempts: Transaction[] = [];
  for (; context; context = context.suspended) attempts.push(context.transaction.root);
  return attempts;
}

/** Returns the attempts, and the calls that wait before one. Another installed copy may have made them. */
function runningCalls(): Partial<Attempt>[] {
  return [...sharedState().transactions];
}

/** For a shutdown: each call that is waiting for a connection fails with `error`, and its body never starts. */
export function refuseConnectionWaits(error: unknown): void {
  for (const call of runningCalls()) call.refuseWait?.(error);
}

/** For a shutdown: rolls every open transaction back by closing its connection. A COMMIT is left to finish. */
export function abandonTransactions(error: unknown): void {
  for (const { isActive, cancellation, connection } of runningCalls()) {
    if (!isActive) continue;
    cancellation?.abort(error);
    connection?.destroy(error);
  }
}
