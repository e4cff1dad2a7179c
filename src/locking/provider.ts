import { expected } from '../core/misuse.js';
import { isObject } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';

/**
 * Takes locks that other processes see. Queueing within the process, retries and timeouts are the toolkit's.
 *
 * @example
 * const taken = new Set<string>();
 * const provider: LockProvider = {
 *   async tryAcquire(key) {
 *     if (taken.has(key)) return undefined;
 *     taken.add(key);
 *     return { release: () => taken.delete(key) };
 *   },
 * };
 */
export interface LockProvider {
  /** Returns `undefined` if another holds the key, and rejects if it can't tell. */
  tryAcquire(key: string): Promise<Lease | undefined>;
  /**
   * Waits for a key that `tryAcquire` found busy, in turn with other processes. It returns `undefined` if it can't
   * wait now, and `tryAcquire` is polled instead. When `signal` aborts, it stops waiting and rejects. A subclass
   * that overrides `tryAcquire` and not this is polled.
   */
  acquire?(key: string, options: AcquireOptions): Promise<Lease | undefined>;
  /** Describes who holds the key, for the `heldBy` of an error. */
  holderOf?(key: string, share?: Share): Promise<string | undefined>;
  /**
   * `tryAcquire` for a hold beside others: a read lock, or one permit of a limit. A provider without it, like a
   * subclass that overrides `tryAcquire` and not this, is refused for both.
   */
  tryAcquireShared?(key: string, share: Share): Promise<Lease | undefined>;
  /** `acquire` for a hold that `tryAcquireShared` found busy. */
  acquireShared?(key: string, share: Share, options: AcquireOptions): Promise<Lease | undefined>;
}

/**
 * A hold beside others. Readers exclude, and are excluded by, the lease of `tryAcquire` on the same key. A limit is
 * counted apart from both, and grants a permit while fewer than `permits` are out.
 *
 * @example
 * const mostHolders = (share: Share) => (share.mode === 'limit' ? share.permits : Infinity);
 */
export type Share = { readonly mode: 'read' } | { readonly mode: 'limit'; readonly permits: number };

export interface AcquireOptions {
  /** Aborts when the last caller has left. */
  readonly signal: AbortSignal;
  /** The caller is a `@leader`, which may wait for days. It must not keep other keys from a scarce connection. */
  readonly isStandby?: boolean;
}

/**
 * On a built-in provider, a method that returns its client or pool, and its prefix. Providers that return the same
 * two are one to their callers, unless a subclass has overridden `tryAcquire`.
 */
export const KEY_SPACE: unique symbol = /* @__PURE__ */ Symbol.for('context-decorators.key-space');
export type KeySpace = readonly [client: object, prefix: string];

/**
 * A key that a {@link LockProvider} has taken.
 *
 * @example
 * const lease: Lease = { release: () => console.log('released'), token: 1n };
 */
export interface Lease {
  /** Called once, also for a lost lease. It is awaited, and must never free another holder's lock. */
  release(): unknown;
  /** Aborted when the lease is lost. `release` may abort it too. It is read again at the exit and before a COMMIT. */
  readonly signal?: AbortSignal;
  /** Higher than that of every earlier lease on the key. */
  readonly token?: bigint;
  /** Asks the server whether the key is still held, and rejects if it isn't or can't tell. It is called before a COMMIT. */
  confirm?(): PromiseLike<unknown>;
  /**
   * Called in place of `release`: has the server free the key in `ms`, whatever becomes of this process.
   * @internal
   */
  releaseAfter?(ms: number): PromiseLike<unknown>;
}

export function checkProvider(where: string, provider: unknown, share: Share | undefined): void {
  if (!isObject(provider) || typeof provider.tryAcquire !== 'function') {
    throw expected(where, 'a lock provider (an object with tryAcquire)', provider);
  }
  if (share && !hasMatching(provider, 'tryAcquireShared', 'tryAcquire')) {
    const fix = "Give it a tryAcquireShared beside its own tryAcquire, as the provider's guide describes.";
    throw expected(
      where,
      `a provider that can share a key, for a ${share.mode === 'read' ? 'read lock' : 'limit'}`,
      provider,
      fix,
    );
  }
}

export function canWait(provider: LockProvider, share: Share | undefined): boolean {
  return share
    ? hasMatching(provider, 'acquireShared', 'tryAcquireShared')
    : hasMatching(provider, 'acquire', 'tryAcquire');
}

/** Tries for a lease, or with `options` waits for one. */
export function askProvider(
  provider: LockProvider,
  key: string,
  share?: Share,
  options?: AcquireOptions,
): unknown {
  if (share)
    return options ? provider.acquireShared?.(key, share, options) : provider.tryAcquireShared?.(key, share);
  return options ? provider.acquire?.(key, options) : provider.tryAcquire(key);
}

export function keySpaceOf(provider: LockProvider & { [KEY_SPACE]?(): KeySpace }): KeySpace {
  const isBuiltIn =
    hasMatching(provider, KEY_SPACE, 'tryAcquire') && hasMatching(provider, KEY_SPACE, 'tryAcquireShared');
  return (isBuiltIn && provider[KEY_SPACE]?.()) || [provider, ''];
}

/**
 * Whether `provider` has `method`, and no subclass has overridden `basis` without it. If one has, say to add a
 * prefix, `method` would use another key than `basis`, and two processes would hold the lock.
 */
function hasMatching(provider: object, method: PropertyKey, basis: string): boolean {
  for (
    let each: object | null = provider;
    each && !Object.hasOwn(each, method);
    each = Reflect.getPrototypeOf(each)
  ) {
    if (Object.hasOwn(each, basis)) return false;
  }
  return typeof Reflect.get(provider, method) === 'function';
}

/** The base of the built-in providers' leases. They limit their own waits for the server. */
export abstract class BaseLease implements Lease {
  /** Aborted with the cause. The locks listen to this, since a `signal` costs as much as the rest of a locked call. */
  readonly loss: Cancellation = new Cancellation(undefined, () => this.lookForLoss?.());

  get signal(): AbortSignal {
    return this.loss.signal;
  }

  abstract release(): PromiseLike<unknown>;
  abstract confirm(): PromiseLike<unknown>;

  /** Only the first cause counts. */
  lose(cause: unknown): void {
    this.loss.abort(cause);
  }

  /** Calls `lose` if the lease has run out by the clock. It runs whenever `loss` is checked. */
  protected lookForLoss?(): void;
}
