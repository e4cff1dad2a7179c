import { expected } from '../core/misuse.js';
import { isObject, NativePromise } from '../core/thenable.js';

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
  /** Gives `undefined` if another holds the key, and rejects if it can't tell. */
  tryAcquire(key: string): Promise<Lease | undefined>;
  /**
   * Waits for a key that `tryAcquire` found busy, in turn with other processes. It gives `undefined` if it can't
   * wait now, and `tryAcquire` is polled instead. When `signal` aborts, it stops waiting and rejects. A subclass
   * that overrides `tryAcquire` and not this is polled.
   */
  acquire?(key: string, options: { readonly signal: AbortSignal }): Promise<Lease | undefined>;
  /** Describes who holds the key, for the `heldBy` of an error. */
  holderOf?(key: string): Promise<string | undefined>;
}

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
  /**
   * Used in place of `signal`, which costs as much to make as the rest of a locked call. Gives the function that
   * looks for a loss now. A lease that has it must have `confirm` too, and limit its own waits for the server.
   * @internal
   */
  onLoss?(listener: (cause: unknown) => void): () => void;
}

export function checkProvider(where: string, provider: unknown): void {
  if (!isObject(provider) || typeof provider.tryAcquire !== 'function') {
    throw expected(where, 'a lock provider (an object with tryAcquire)', provider);
  }
}

/**
 * A subclass that overrides `tryAcquire` alone, say to add a prefix, would wait for another key than it tries, and
 * two processes would hold the lock. So such a provider is polled.
 */
export function canWait(provider: LockProvider): boolean {
  for (let each: object | null = provider; each; each = Reflect.getPrototypeOf(each)) {
    if (Object.hasOwn(each, 'acquire')) break;
    if (Object.hasOwn(each, 'tryAcquire')) return false;
  }
  return typeof provider.acquire === 'function';
}

export class SilenceError extends Error {}

/**
 * Limits the wait for a server. It uses two timers in a row: after a blocked event loop, a single one would fire
 * before the answer that has arrived meanwhile is read.
 */
export function answerWithin<T>(ms: number, server: string, answer: Promise<T>): Promise<T> {
  return new NativePromise((resolve, reject) => {
    const fail = (): void => reject(new SilenceError(`${server} didn't answer within ${ms} ms.`));
    let timer = setTimeout(() => (timer = setTimeout(fail, ms / 2)), ms / 2);
    answer.then(
      (value) => (clearTimeout(timer), resolve(value)),
      (error: unknown) => (clearTimeout(timer), reject(error)),
    );
  });
}
