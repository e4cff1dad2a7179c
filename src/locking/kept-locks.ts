/** The transaction as an owner of locks. */
import { chain } from '../core/error-chain.js';
import { pointAtCaller } from '../core/stack.js';
import { READY } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import type { Resource, Scope, UnitLocks, UnitOfWork } from '../scope/scope.js';
import { isSuspended, noteAbortOutcome } from '../scope/unit-of-work.js';
import { isOnCycle } from '../scope/wait-graph.js';
import {
  Grant,
  leave,
  locksBehind,
  lossOf,
  transactionAbove,
  type Caller,
  type Lock,
  type LockOwner,
} from './primitive.js';

/** The grants of one transaction. It keeps each of them from when it is held, or from when a body under it uses it. */
class KeptLocks implements LockOwner, UnitLocks {
  readonly grants = new Map<Lock, Grant>();
  private hasEnded = false;
  /** The grants that it keeps only if a body under them uses the transaction. Each maps to whether other work has. */
  readonly unused = new Map<Grant, boolean>();
  /** The grants that it got after its snapshot. */
  private readonly late = new Set<Grant>();
  private readonly stopWatching: (() => void)[] = [];
  /** Aborts when a kept lock is lost. Every call in the unit checks it, so it polls the leases only at the unit's end. */
  private readonly loss = new Cancellation(undefined, () => {
    if (!this.unit.isOpen) this.grants.forEach(lossOf);
  });

  constructor(readonly unit: UnitOfWork) {
    unit.cancellation.follow(this.loss);
    unit.onEnd((hasFailed) => this.release(hasFailed));
  }

  get isEmpty(): boolean {
    return this.grants.size === 0;
  }

  add(lock: Lock, caller: Caller, parent: Grant | undefined): Grant {
    const grant = new Grant(lock, this, caller, parent);
    this.grants.set(lock, grant);
    grant.keeping = caller.policy.keeping;
    return grant;
  }

  holderOf({ keeping }: Grant): object | undefined {
    return keeping === 'kept' && this.unit.isOpen ? this.unit : undefined;
  }

  resources(): Iterable<Resource> {
    return locksBehind(this.grants.values());
  }

  noteHeld(grant: Grant): void {
    if (this.unit.hasSnapshot && mayHaveChangedSince(this.unit.since, grant)) this.late.add(grant);
    if (grant.keeping === 'once held') this.keep(grant);
    else this.unused.set(grant, false);
  }

  noteGone(grant: Grant): void {
    this.grants.delete(grant.lock);
    this.unused.delete(grant);
    this.late.delete(grant);
  }

  noteUse(scope: Scope): void {
    for (const grant of this.unused.keys()) {
      if (encloses(grant, scope)) this.keep(grant);
      else this.unused.set(grant, true);
    }
  }

  lockAfterSnapshot(scope: Scope): string | undefined {
    for (const grant of this.late) if (encloses(grant, scope)) return grant.lock.title;
    return undefined;
  }

  watch(loss: Cancellation): void {
    if (this.hasEnded) return;
    const lost = loss.check();
    if (lost) this.loss.abort(lost.error);
    else this.stopWatching.push(loss.onAbort((reason) => this.loss.abort(reason)));
  }

  guardCommit(unit: UnitOfWork): Promise<unknown> | undefined {
    return guardCommit(this.kept(), unit);
  }

  private kept(): Grant[] {
    return [...this.grants.values()].filter(({ keeping }) => keeping === 'kept');
  }

  keep(grant: Grant): void {
    if (this.hasEnded) return;
    this.unused.delete(grant);
    grant.keeping = 'kept';
    grant.users++;
    if (grant.loss) this.watch(grant.loss);
    // Those who wait for this lock now wait for all of the transaction, which may in parallel be waiting for them.
    for (const lock of locksBehind([grant])) {
      if (isOnCycle(lock)) for (const waiter of [...lock.waiters()]) waiter.failIfDeadlocked();
    }
  }

  private async release(hasFailed: boolean): Promise<void> {
    this.hasEnded = true;
    this.loss.end();
    for (const stop of this.stopWatching.splice(0)) stop();
    const kept = this.kept();
    for (const grant of kept) {
      grant.keeping = undefined;
      if (grant.parent) grant.parent.committedAt = performance.now();
    }
    const problems = await leaveAll(kept);
    if (hasFailed) {
      // The transaction's call is about to throw it.
      pointAtCaller(this.loss.check()?.error);
      if (problems.length > 0) throw problems.map(([error]) => error).reduce(chain);
      return;
    }
    // A transaction that has committed must not throw, so a loss that shows only now is reported instead.
    for (const grant of kept) {
      const lost = lossOf(grant);
      if (lost) problems.push([lost.error, grant]);
    }
    for (const [error, { caller, lock }] of problems) caller.reportRelease(error, lock.subject);
  }
}

/** For a call whose body had no scope, as in a user's own manager. Any use of the transaction may be the body's. */
export function keepIfUsedMeanwhile(grant: Grant): void {
  if (grant.state !== 'held') return;
  for (let above = transactionAbove(grant); above?.owner.unit; above = transactionAbove(above)) {
    const owner = keptLocksOf(above.owner.unit);
    if (owner?.unused.get(above)) owner.keep(above);
  }
}

/** Whether a body that runs under `grant` has `scope` inside it. */
function encloses({ nested }: Grant, scope: Scope): boolean {
  if (!nested?.newest) return false;
  for (const { state, owner, caller } of nested.grants()) {
    if (state === 'held' && owner === caller && caller.encloses(scope)) return true;
  }
  return false;
}

/** Whether another holder may have written under the lock of `grant`, which has just been held. */
function mayHaveChangedSince(time: number, grant: Grant): boolean {
  for (let above = grant.parent; above; above = above.parent) {
    if ((above.committedAt ?? time) > time) return true;
    // This grant was held before the caller came, so nobody outside it has written since.
    if (above.caller !== grant.caller) return false;
  }
  return true;
}

export function keptLocksOf(unit: UnitOfWork): KeptLocks | undefined {
  return unit.locks as KeptLocks | undefined;
}

/**
 * Returns the grant of the innermost transaction around `caller`, and first makes one for each that lacks it.
 * `enclosing` is the grant of an outer call. A transaction around that call too has the lock through it, and needs none.
 */
export function grantToTransactions(
  lock: Lock,
  caller: Caller,
  enclosing: Grant | undefined,
): Grant | undefined {
  const lacking: UnitOfWork[] = [];
  let parent = enclosing;
  for (const unit of caller.scope.units.filter(({ isOpen }) => isOpen).reverse()) {
    if (enclosing?.caller.scope.units.includes(unit)) break;
    const existing = keptLocksOf(unit)?.grants.get(lock);
    if (existing) {
      parent = existing;
      break;
    }
    if (!isSuspended(unit, caller.scope)) lacking.unshift(unit);
  }
  for (const unit of lacking) {
    parent = (keptLocksOf(unit) ?? (unit.locks = new KeptLocks(unit))).add(lock, caller, parent);
  }
  return parent;
}

/** Confirms the leases of `grants`, and keeps `maxHoldMs` from taking them until `unit` has ended. */
export function guardCommit(grants: readonly Grant[], unit: UnitOfWork): Promise<unknown> | undefined {
  const losable = grants.filter(({ loss }) => loss);
  const abortIfLost = (): boolean => {
    const lost = losable.map(lossOf).find(Boolean);
    if (lost) unit.cancellation.abort(lost.error);
    return lost !== undefined;
  };
  if (abortIfLost()) return undefined;
  const confirming = losable.flatMap((grant) => {
    const { details } = grant.root;
    // A key that is held both around the unit and inside it is confirmed once.
    if (!details || details.commits?.has(unit)) return [];
    (details.commits ??= new Set()).add(unit);
    unit.onEnd(() => {
      details.commits?.delete(unit);
      // This transaction may have committed, even if a loss rolls a later one back. An aborted one notes its own outcome.
      details.mayHaveCommitted = true;
      if (!unit.cancellation.check()) noteAbortOutcome(lossOf(grant)?.error, false);
      return READY;
    });
    return details.loan?.confirm() ?? [];
  });
  return confirming.length > 0 ? Promise.all(confirming).then(abortIfLost) : undefined;
}

/** Leaves each grant, and returns the releases that failed. */
export async function leaveAll(grants: readonly Grant[]): Promise<[error: unknown, grant: Grant][]> {
  const problems: [unknown, Grant][] = [];
  const releases = grants.map((grant) =>
    leave(grant, { reportRelease: (error) => problems.push([error, grant]) }),
  );
  for (const release of releases) await release;
  return problems;
}
