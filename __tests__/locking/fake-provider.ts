import type { Lease, LockProvider } from 'context-decorators';

/** A provider in memory, whose faults a test switches on. */
export class FakeProvider implements LockProvider {
  /** The keys that are taken. A test adds one to play another process. */
  readonly taken = new Set<string>();
  /** When each attempt was made. */
  readonly attempts: number[] = [];
  readonly released: string[] = [];
  /** Awaited before each attempt and each release: they hang or fail as these do. */
  beforeAcquire: (() => unknown) | undefined;
  beforeRelease: (() => unknown) | undefined;
  private readonly leases = new Map<string, AbortController>();
  private lastToken = 0n;

  async tryAcquire(key: string): Promise<Lease | undefined> {
    this.attempts.push(performance.now());
    await this.beforeAcquire?.();
    if (this.taken.has(key)) return undefined;
    this.taken.add(key);
    const lease = new AbortController();
    this.leases.set(key, lease);
    return {
      signal: lease.signal,
      token: ++this.lastToken,
      release: async () => {
        this.released.push(key);
        await this.beforeRelease?.();
        if (!lease.signal.aborted) this.taken.delete(key);
      },
    };
  }

  lose(key: string, reason = new Error('expired')) {
    this.taken.delete(key);
    this.leases.get(key)?.abort(reason);
  }
}

export const hang = () => new Promise<never>(() => undefined);
