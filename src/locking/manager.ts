import { reused } from '../core/misuse.js';
import type { AsyncContextManager, Call, Failure } from '../core/protocol.js';
import { READY } from '../core/thenable.js';
import { withCancellation } from '../scope/cancellation.js';
import { withLockOwner } from '../scope/lock-owner.js';
import { currentScope, expectScopes, runInScope, supportsScopes } from '../scope/storage.js';
import { CallOwner, type Request } from './call-owner.js';
import type { Subject } from './keys.js';
import type { LockOptions } from './options.js';
import type { LockProvider } from './provider.js';

/** Called when a lock or its decorator is made, so that runners know from then on that scopes are in use. */
export function isReentrant({ reentrant }: LockOptions<string>): boolean {
  if (reentrant === false) return false;
  expectScopes();
  return supportsScopes();
}

/** The manager behind `lock`, `@locked` and `@limited`. */
export function lockManager(
  keys: readonly Subject[],
  provider: LockProvider | undefined,
  options: LockOptions<string>,
  opensScope: boolean,
): LockManager {
  return new (opensScope ? ScopedLockManager : LockManager)(keys, provider, options, opensScope);
}

export class LockManager implements AsyncContextManager<void>, Request {
  /** The use that has yet to exit, or one that was refused. */
  owner: CallOwner | undefined;

  constructor(
    readonly keys: readonly Subject[],
    readonly provider: LockProvider | undefined,
    readonly options: LockOptions<string>,
    readonly isReentrant: boolean,
  ) {}

  enter(call?: Call): Promise<void> {
    if (this.owner?.hasEnded === false) return Promise.reject(reused('lock', call));
    this.owner = new CallOwner(this, call);
    return this.owner.acquire() ?? READY;
  }

  exit(failure?: Failure): Promise<void> | undefined {
    const { owner } = this;
    if (!owner || owner.hasEnded) return undefined;
    this.owner = undefined;
    return owner.release(failure);
  }
}

class ScopedLockManager extends LockManager {
  around<R>(body: () => R): R {
    const owner = this.owner as CallOwner;
    const scope = withLockOwner(owner, currentScope());
    return runInScope(owner.cancellation ? withCancellation(owner.cancellation, scope) : scope, body);
  }
}
