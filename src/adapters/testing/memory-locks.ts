import { checkType } from '../../core/options.js';
import { READY } from '../../core/thenable.js';
import { keyText, lockName } from '../../locking/keys.js';
import type { Lease, LockProvider } from '../../locking/provider.js';

interface Entry {
  /** Aborted when the holder loses the key. */
  readonly holder: AbortController;
  /** In the order in which they came. */
  readonly waiters: Set<{ grant(): void; fail(error: unknown): void }>;
}

/**
 * A lock provider in memory, which a test can make busy, unavailable or lost. It uses no timer.
 *
 * @example
 * const provider = new MemoryLocks();
 * const free = provider.occupy('report');
 * await within(lock('report', { provider, ifBusy: 'throw' }), async () => {}).catch(console.log); // LockBusyError
 * free();
 */
export class MemoryLocks implements LockProvider {
  private readonly taken = new Map<string, Entry>();
  private readonly server = { isAvailable: true, lastToken: 0n };

  /** Takes a free key, as another process would. Gives the function that frees it. */
  occupy(key: string | number | bigint): () => void {
    const text = keyText('MemoryLocks.occupy', key);
    if (this.taken.has(text)) throw new Error(`MemoryLocks.occupy: ${lockName(text)} is already held.`);
    const lease = this.grant(text);
    return () => void lease.release();
  }

  /** Takes a key from its holder, as an expired lease does, and passes it to the next waiter. */
  lose(key: string | number | bigint): void {
    const text = keyText('MemoryLocks.lose', key);
    const holder = this.taken.get(text)?.holder;
    if (!holder) throw new Error(`MemoryLocks.lose: nobody holds ${lockName(text)}.`);
    this.passOn(text, holder);
    holder.abort(new Error('The test called MemoryLocks.lose().'));
  }

  /** While it is unavailable, no key can be taken or waited for, and no lease is confirmed before a COMMIT. */
  setAvailable(isAvailable: boolean): void {
    checkType('MemoryLocks.setAvailable', 'its argument', isAvailable, 'boolean');
    this.server.isAvailable = isAvailable;
    if (isAvailable) return;
    for (const { waiters } of this.taken.values()) for (const waiter of waiters) waiter.fail(unavailable());
  }

  tryAcquire(key: string): Promise<Lease | undefined> {
    if (!this.server.isAvailable) return Promise.reject(unavailable());
    return Promise.resolve(this.taken.has(key) ? undefined : this.grant(key));
  }

  acquire(key: string, { signal }: { readonly signal: AbortSignal }): Promise<Lease | undefined> {
    if (signal.aborted) return Promise.reject(signal.reason);
    const waiters = this.taken.get(key)?.waiters;
    if (!waiters || !this.server.isAvailable) return this.tryAcquire(key);
    return new Promise((resolve, reject) => {
      const onAbort = (): void => waiter.fail(signal.reason);
      const leave = (): void => {
        waiters.delete(waiter);
        signal.removeEventListener('abort', onAbort);
      };
      const waiter = {
        grant: () => (leave(), resolve(this.grant(key))),
        fail: (error: unknown) => (leave(), reject(error)),
      };
      waiters.add(waiter);
      signal.addEventListener('abort', onAbort);
    });
  }

  private grant(key: string): Lease {
    const holder = new AbortController();
    this.taken.set(key, { holder, waiters: this.taken.get(key)?.waiters ?? new Set() });
    return {
      signal: holder.signal,
      token: ++this.server.lastToken,
      release: () => this.passOn(key, holder),
      confirm: () => {
        if (holder.signal.aborted) return Promise.reject(holder.signal.reason);
        return this.server.isAvailable ? READY : Promise.reject(unavailable());
      },
    };
  }

  private passOn(key: string, holder: AbortController): void {
    const entry = this.taken.get(key);
    if (entry?.holder !== holder) return;
    const [next] = entry.waiters;
    if (entry.waiters.size > 0) next.grant();
    else this.taken.delete(key);
  }
}

function unavailable(): Error {
  return new Error('The test called MemoryLocks.setAvailable(false).');
}
