import { checkType } from '../../core/options.js';
import { READY } from '../../core/thenable.js';
import { keyText, lockName } from '../../locking/keys.js';
import type { AcquireOptions, Lease, LockProvider, Share } from '../../locking/provider.js';

interface MemoryWaiter {
  readonly share: Share | undefined;
  grant(): void;
  fail(error: unknown): void;
}

/** A key has one for its lock, and another for its limit. */
class KeyState {
  /** Each is aborted when its holder loses the key. */
  readonly holders = new Set<AbortController>();
  /** In the order in which they came. */
  readonly waiters = new Set<MemoryWaiter>();
  isExclusive = false;

  hasRoomFor(share: Share | undefined): boolean {
    if (this.holders.size === 0) return true;
    return !this.isExclusive && !!share && (share.mode === 'read' || this.holders.size < share.permits);
  }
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
  /** By {@link nameOf}. An idle key has no entry. */
  private readonly entries = new Map<string, KeyState>();
  /** These are in an object, so that a provider made with `Object.create(locks)` shares them. */
  private readonly server = { isAvailable: true, lastToken: 0n };

  /** Takes a free key, or a share of it, as another process would. Returns the function that frees it. */
  occupy(key: string | number | bigint, share?: Share): () => void {
    const text = keyText('MemoryLocks.occupy', key);
    if (this.busyEntry(text, share))
      throw new Error(`MemoryLocks.occupy: ${lockName(text)} is already held.`);
    const lease = this.grant(text, share);
    return () => void lease.release();
  }

  /** Takes a key from all its holders, as expired leases do, and passes it to the next waiters. */
  lose(key: string | number | bigint): void {
    const text = keyText('MemoryLocks.lose', key);
    const names = [`lock ${text}`, `limit ${text}`].filter((name) => this.entries.has(name));
    if (names.length === 0) throw new Error(`MemoryLocks.lose: nobody holds ${lockName(text)}.`);
    for (const name of names) {
      for (const holder of [...(this.entries.get(name)?.holders ?? [])]) {
        this.passOn(name, holder);
        holder.abort(new Error('The test called MemoryLocks.lose().'));
      }
    }
  }

  /** While it is unavailable, no key can be taken or waited for, and no lease is confirmed before a COMMIT. */
  setAvailable(isAvailable: boolean): void {
    checkType('MemoryLocks.setAvailable', 'its argument', isAvailable, 'boolean');
    this.server.isAvailable = isAvailable;
    if (isAvailable) return;
    for (const { waiters } of this.entries.values()) for (const waiter of waiters) waiter.fail(unavailable());
  }

  tryAcquire(key: string): Promise<Lease | undefined> {
    return this.request(key, undefined);
  }

  tryAcquireShared(key: string, share: Share): Promise<Lease | undefined> {
    return this.request(key, share);
  }

  acquire(key: string, { signal }: AcquireOptions): Promise<Lease | undefined> {
    return this.request(key, undefined, signal);
  }

  acquireShared(key: string, share: Share, { signal }: AcquireOptions): Promise<Lease | undefined> {
    return this.request(key, share, signal);
  }

  /** Waits for a busy key only if it has a `signal`. */
  private request(key: string, share: Share | undefined, signal?: AbortSignal): Promise<Lease | undefined> {
    return new Promise((resolve, reject) => {
      if (signal?.aborted) throw signal.reason;
      if (!this.server.isAvailable) throw unavailable();
      const waiters = this.busyEntry(key, share)?.waiters;
      if (!waiters || !signal) return resolve(waiters ? undefined : this.grant(key, share));
      const onAbort = (): void => {
        waiter.fail(signal.reason);
        this.passOn(nameOf(key, share));
      };
      const leave = (): void => {
        waiters.delete(waiter);
        signal.removeEventListener('abort', onAbort);
      };
      const waiter: MemoryWaiter = {
        share,
        grant: () => (leave(), resolve(this.grant(key, share))),
        fail: (error) => (leave(), reject(error)),
      };
      waiters.add(waiter);
      signal.addEventListener('abort', onAbort);
    });
  }

  /** Returns the key's entry if a newcomer would have to wait. */
  private busyEntry(key: string, share: Share | undefined): KeyState | undefined {
    const entry = this.entries.get(nameOf(key, share));
    return entry && (entry.waiters.size > 0 || !entry.hasRoomFor(share)) ? entry : undefined;
  }

  private grant(key: string, share: Share | undefined): Lease {
    const [name, holder] = [nameOf(key, share), new AbortController()];
    const entry = this.entries.get(name) ?? new KeyState();
    this.entries.set(name, entry);
    entry.holders.add(holder);
    entry.isExclusive = !share;
    return {
      signal: holder.signal,
      token: ++this.server.lastToken,
      release: () => this.passOn(name, holder),
      confirm: () => {
        if (holder.signal.aborted) return Promise.reject(holder.signal.reason);
        return this.server.isAvailable ? READY : Promise.reject(unavailable());
      },
    };
  }

  /** Removes the holder that is `leaving`, and lets in the first waiters, as long as they fit. */
  private passOn(name: string, leaving?: AbortController): void {
    const entry = this.entries.get(name);
    if (!entry) return;
    if (leaving) entry.holders.delete(leaving);
    for (const waiter of entry.waiters) {
      if (!entry.hasRoomFor(waiter.share)) return;
      waiter.grant();
    }
    if (entry.holders.size === 0) this.entries.delete(name);
  }
}

function nameOf(key: string, share: Share | undefined): string {
  return `${share?.mode === 'limit' ? 'limit' : 'lock'} ${key}`;
}

function unavailable(): Error {
  return new Error('The test called MemoryLocks.setAvailable(false).');
}
