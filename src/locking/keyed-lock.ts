import { reused } from '../core/misuse.js';
import type { AsyncContextManager, Call, Failure } from '../core/protocol.js';
import { READY } from '../core/thenable.js';
import { withCancellation } from '../scope/cancellation.js';
import { withLockOwner } from '../scope/lock-owner.js';
import { currentScope, runInScope, supportsScopes } from '../scope/storage.js';
import { Holding } from './holding.js';
import type { Subject } from './keys.js';
import type { LockOptions } from './lock-options.js';
import type { LockProvider } from './provider.js';

/** The manager behind `lock` and `@locked`. */
export function keyedLock(
  keys: readonly Subject[],
  provider: LockProvider | undefined,
  options: LockOptions<string>,
): KeyedLock {
  const opensScope = options.reentrant !== false && supportsScopes();
  return new (opensScope ? ScopedLock : KeyedLock)(keys, provider, options);
}

export class KeyedLock implements AsyncContextManager<void> {
  /** The latest use. */
  holding: Holding | undefined;

  constructor(
    private readonly keys: readonly Subject[],
    private readonly provider: LockProvider | undefined,
    private readonly options: LockOptions<string>,
  ) {}

  enter(call?: Call): Promise<void> {
    if (this.isInUse) return Promise.reject(reused('lock', call));
    this.holding = new Holding(this.keys, this.provider, this.options, this instanceof ScopedLock, call);
    return this.holding.take() ?? READY;
  }

  exit(failure?: Failure): Promise<void> | undefined {
    return this.isInUse ? this.holding?.release(failure) : undefined;
  }

  private get isInUse(): boolean {
    return this.holding?.holder.hasEnded === false;
  }
}

class ScopedLock extends KeyedLock {
  around<R>(body: () => R): R {
    const { holder } = this.holding as Holding;
    const { cancellation } = holder;
    const scope = withLockOwner(holder, currentScope());
    return runInScope(cancellation ? withCancellation(cancellation, scope) : scope, body);
  }
}
