import { callOrListOf } from '../core/engine.js';
import { ContextError, reused } from '../core/misuse.js';
import type { AsyncContextManager, Call, Failure } from '../core/protocol.js';
import { READY } from '../core/thenable.js';
import { scopeWith } from '../scope/scope.js';
import { currentScope, hasStorage, runInScope, runInScopeIfStarted } from '../scope/storage.js';
import { Hold, type LockRequest } from './hold.js';
import { lockName, type Subject } from './keys.js';
import type { LockPolicy } from './primitive.js';
import type { LockProvider } from './provider.js';

/** The context manager behind every kind of lock. Only that of a standalone lock serves several blocks at a time. */
export class LockManager implements AsyncContextManager<void>, LockRequest {
  /** The hold of the latest `enter`, until an `exit`. A hold that was refused stays here. */
  latest: Hold | undefined = undefined;
  isUnscoped = false;
  /** The holds that have entered. They are kept here, so that a stray `exit` can't free another manager's permit. */
  private hold: Hold | undefined = undefined;
  private otherHolds: Hold[] | undefined = undefined;

  constructor(
    readonly keys: readonly Subject[],
    readonly provider: LockProvider | undefined,
    readonly policy: LockPolicy,
  ) {}

  /** A lock that isn't re-entrant opens a scope only so that transactions and runners can find it. */
  get around(): AsyncContextManager['around'] {
    const isScoped = this.policy.isReentrant || !this.isUnscoped;
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called as a method of this manager
    return isScoped ? this.runInside : undefined;
  }

  /** Returns the manager for an exit stack. That of a re-entrant lock still has `around`, and is refused. */
  withoutAround(): LockManager {
    return Object.assign(new LockManager(this.keys, this.provider, this.policy), { isUnscoped: true });
  }

  enter(call?: Call): Promise<void> {
    if (this.latest?.hasEnded === false && !this.policy.isStandalone)
      return Promise.reject(reused('lock', call));
    this.latest = new Hold(this, call, callOrListOf(this, call));
    return this.latest.acquire() ?? READY;
  }

  exit(failure?: Failure): Promise<void> | undefined {
    const hold = this.otherHolds ? this.takeCallersHold(this.otherHolds) : this.hold;
    if (!hold) {
      throw new ContextError(
        `This manager doesn't hold ${lockName(this.keys[0])}. Exit it once for each enter.`,
      );
    }
    this.hold = this.otherHolds?.pop();
    this.latest = undefined;
    return hold.release(failure);
  }

  noteEntered(hold: Hold): void {
    if (this.hold) {
      (this.otherHolds ??= []).push(this.hold);
      // Overlapping blocks may share a scope, so each counts all the work of its transaction as its own.
      this.isUnscoped = true;
    }
    this.hold = hold;
  }

  private runInside<R>(body: () => R): R {
    const hold = this.hold as Hold;
    const scope = scopeWith('lockedCall', hold, currentScope());
    hold.hasScope = hold.isReentrant || hasStorage();
    if (!hold.hasScope) return runInScopeIfStarted(scope, body);
    const cancellation = hold.isReentrant && hold.cancellation;
    return runInScope(cancellation ? scopeWith('cancellation', cancellation, scope) : scope, body);
  }

  /** Finds the hold of the exiting block by the scope that it was made in, and leaves all the rest in `others`. */
  private takeCallersHold(others: Hold[]): Hold | undefined {
    const scope = currentScope();
    const index = this.hold?.scope === scope ? -1 : others.findIndex((other) => other.scope === scope);
    return index < 0 ? this.hold : others.splice(index, 1, this.hold as Hold)[0];
  }
}
