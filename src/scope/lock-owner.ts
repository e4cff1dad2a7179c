/** Where locking and runners meet: a body that its runner leaves behind keeps the locks around it. */
import { lookUp, withEntry, type Scope } from './storage.js';
import type { CommitGuard } from './unit-of-work.js';

const LOCK_OWNER = Symbol.for('context-decorators.lock-owner.v1');

/** A call under a re-entrant lock. */
export interface LockOwner extends Partial<CommitGuard> {
  /** The locked call around this one. */
  readonly outer: LockOwner | undefined;
  /** Its call has exited, and nothing retains it. */
  readonly hasEnded: boolean;
  /** Keeps its keys taken, also after its call has exited, until the function that this gives is called. */
  retain(): () => void;
}

/** The innermost owner. It may have ended. */
export function lockOwnerIn(scope: Scope | undefined): LockOwner | undefined {
  return lookUp(LOCK_OWNER, scope) as LockOwner | undefined;
}

/** The owners that haven't ended, innermost first. */
export function lockOwnersIn(scope: Scope | undefined): LockOwner[] {
  const owners: LockOwner[] = [];
  for (let owner = lockOwnerIn(scope); owner; owner = owner.outer) if (!owner.hasEnded) owners.push(owner);
  return owners;
}

export function withLockOwner(owner: LockOwner, scope: Scope | undefined): Scope {
  return withEntry(LOCK_OWNER, owner, scope);
}
