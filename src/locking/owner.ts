import { chain } from '../core/error-chain.js';
import { Cancellation } from '../scope/cancellation.js';
import { unitOwners, type CommitGuard, type UnitOfWork } from '../scope/unit-of-work.js';
import { lossOf, type Grant, type KeyLock } from './key-lock.js';

/** What holds keys: a locked call, or a transaction that they have passed to. */
export interface Owner {
  readonly hasEnded: boolean;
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

  private constructor(private readonly unit: UnitOfWork) {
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

  guardCommit(): undefined {
    return undefined;
  }

  private async release(hasFailed: boolean): Promise<void> {
    this.hasEnded = true;
    this.loss.end();
    for (const stop of this.stopWatching.splice(0)) stop();
    const held = [...this.grants.values()].filter(({ isHeld }) => isHeld);
    const problems = await leaveAll(held);
    if (hasFailed) {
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

/** Gives the releases that failed. */
export async function leaveAll(grants: readonly Grant[]): Promise<[error: unknown, grant: Grant][]> {
  const problems: [unknown, Grant][] = [];
  const leave = (grant: Grant): unknown =>
    grant.lock.leave(grant)?.catch((error: unknown) => problems.push([error, grant]));
  await Promise.all(grants.map(leave));
  return problems;
}
