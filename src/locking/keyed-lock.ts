import { reused } from '../core/misuse.js';
import type { AsyncContextManager, Call, Failure } from '../core/protocol.js';
import { READY } from '../core/thenable.js';
import { withCancellation } from '../scope/cancellation.js';
import { currentScope, runInScope, supportsScopes } from '../scope/storage.js';
import { Holding } from './holding.js';
import { withHolder } from './holds.js';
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
  /** What the last `enter` failed with. */
  refusal: unknown;
  protected holding: Holding | undefined;

  constructor(
    private readonly keys: readonly Subject[],
    private readonly provider: LockProvider | undefined,
    private readonly options: LockOptions<string>,
  ) {}

  enter(call?: Call): Promise<void> {
    if (this.holding) return Promise.reject(reused('lock', call));
    const holding = (this.holding = new Holding(this.provider, this.options, 'around' in this, call));
    return (
      holding.take(this.keys)?.catch((error: unknown) => {
        this.holding = undefined;
        this.refusal = error;
        throw error;
      }) ?? READY
    );
  }

  exit(failure?: Failure): Promise<void> | undefined {
    const { holding } = this;
    this.holding = undefined;
    return holding?.release(failure);
  }
}

class ScopedLock extends KeyedLock {
  around<R>(body: () => R): R {
    const { holder } = this.holding as Holding;
    const { cancellation } = holder;
    const scope = withHolder(holder, currentScope());
    return runInScope(cancellation ? withCancellation(cancellation, scope) : scope, body);
  }
}
