import { chain } from '../core/error-chain.js';
import { pointAtCaller } from '../core/stack.js';
import { Cancellation } from '../scope/cancellation.js';
import {
  isSuspended,
  unitOwners,
  unitsIn,
  type CommitGuard,
  type UnitOfWork,
} from '../scope/unit-of-work.js';
import type { CallOwner } from './call-owner.js';
import { lossOf, type Grant, type KeyLock } from './key-lock.js';

/** What holds keys: a locked call, or a transaction that they have passed to. */
export interface Owner {
  readonly hasEnded: boolean;
  /** For a transaction. */
  readonly unit?: UnitOfWork;
  /** What stands for it in the wait graph, for as long as it waits for the work inside it. */
  readonly inWaitGraph: object | undefined;
  /** Has its work aborted when `loss` is. */
  watch(loss: Cancellation): void;
  /** Tells that one of its grants is gone. */
  forget?(grant: Grant): void;
}

/** Keeps each key that a call inside a transaction takes, until the transaction has ended. */
export class TransactionOwner implements Owner, CommitGuard {
  readonly grants = new Map<KeyLock, Grant>();
  hasEnded = false;
  private readonly stopWatching: (() => void)[] = [];
  /** Every call in the unit checks this, so to keep that cheap the leases are read again only before the end. */
  private readonly loss = new Cancellation(undefined, () => {
    if (!this.unit.isOpen) this.grants.forEach(lossOf);
  });

  private constructor(readonly unit: UnitOfWork) {
    unit.cancellation.follow(this.loss);
    unit.onEnd((hasFailed) => this.release(hasFailed));
  }

  static peek(unit: UnitOfWork): TransactionOwner | undefined {
    return unitOwners.peek()?.get(unit) as TransactionOwner | undefined;
  }

  static of(unit: UnitOfWork): TransactionOwner {
    const owner = TransactionOwner.peek(unit) ?? new TransactionOwner(unit);
    unitOwners.get().set(unit, owner);
    return owner;
  }

  get inWaitGraph(): object | undefined {
    return this.unit.isOpen ? this.unit : undefined;
  }

  watch(loss: Cancellation): void {
    if (this.hasEnded) return;
    const lost = loss.check();
    if (lost) this.loss.abort(lost.error);
    else this.stopWatching.push(loss.onAbort((reason) => this.loss.abort(reason)));
  }

  forget({ lock }: Grant): void {
    this.grants.delete(lock);
  }

  guardCommit(unit: UnitOfWork): Promise<unknown> | undefined {
    return guardCommit([...this.grants.values()], unit);
  }

  private async release(hasFailed: boolean): Promise<void> {
    this.hasEnded = true;
    this.loss.end();
    for (const stop of this.stopWatching.splice(0)) stop();
    const held = [...this.grants.values()].filter(({ isHeld }) => isHeld);
    const problems: Problem[] = [];
    await leaveAll(held, problems);
    if (hasFailed) {
      // The transaction's call is about to throw it.
      pointAtCaller(this.loss.check()?.error);
      if (problems.length > 0) throw problems.map(([error]) => error).reduce(chain);
      return;
    }
    // A transaction that has committed must not throw, so a loss that shows only now is reported instead.
    for (const grant of held) {
      const lost = lossOf(grant);
      if (lost) problems.push([lost.error, grant]);
    }
    for (const [error, { caller, lock }] of problems) caller.report(error, lock.key);
  }
}

/**
 * Gives the grant of the innermost transaction around `caller`, and first makes one for each that lacks it. Those
 * that also surround the call with the grant `enclosing` have the key through that.
 */
export function grantToTransactions(
  lock: KeyLock,
  caller: CallOwner,
  enclosing: Grant | undefined,
): Grant | undefined {
  const units = unitsIn(caller.scope);
  const aroundEnclosing = unitsIn(enclosing?.caller.scope);
  const lacking: UnitOfWork[] = [];
  let parent = enclosing;
  for (const unit of units.filter(({ isOpen }) => isOpen).reverse()) {
    if (aroundEnclosing.includes(unit)) break;
    const existing = TransactionOwner.peek(unit)?.grants.get(lock);
    if (existing) {
      parent = existing;
      break;
    }
    if (!isSuspended(unit, caller.scope)) lacking.unshift(unit);
  }
  for (const transaction of lacking.map((unit) => TransactionOwner.of(unit))) {
    transaction.grants.set(lock, (parent = lock.grantTo(transaction, caller, parent)));
  }
  return parent;
}

export function guardCommit(grants: readonly Grant[], unit: UnitOfWork): Promise<unknown> | undefined {
  const losable = grants.filter(({ loss }) => loss);
  const abortIfLost = (): boolean => {
    const lost = losable.map(lossOf).find(Boolean);
    if (lost) unit.cancellation.abort(lost.error);
    return lost !== undefined;
  };
  if (abortIfLost()) return undefined;
  // A key that is held both around the unit and inside it is confirmed once.
  const unguarded = losable.filter(({ lock }) => lock.limits.pauseFor(unit));
  const confirming = unguarded.flatMap(({ lease }) => lease?.confirm() ?? []);
  return confirming.length > 0 ? Promise.all(confirming).then(abortIfLost) : undefined;
}

export type Problem = [error: unknown, grant: Grant];

/** Adds each release that fails to `problems`. */
export function leaveAll(grants: readonly Grant[], problems: Problem[]): unknown {
  const releases = grants.map((grant): unknown =>
    grant.lock.leave(grant, { report: (error) => void problems.push([error, grant]) }),
  );
  return (releases.length === 1 && releases[0]) || Promise.all(releases);
}
