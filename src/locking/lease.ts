import { expected } from '../core/misuse.js';
import { isObject, promised } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import { withTimeLimit } from '../scope/wait.js';
import { lostError } from './errors.js';
import { lockName } from './keys.js';
import { REMOTE_WAIT_MS } from './options.js';
import type { Lease } from './provider.js';

/** Asks a provider, and checks its answer. */
export async function leaseFrom(request: () => unknown, key: string): Promise<HeldLease | undefined> {
  const lease = await request();
  if (lease === undefined || lease === null) return undefined;
  if (!isObject(lease) || typeof lease.release !== 'function') {
    throw expected('A lock provider', 'it to give a lease or undefined', lease);
  }
  const signal = lease.onLoss ? undefined : lease.signal;
  if (signal !== undefined && !(isObject(signal) && 'addEventListener' in signal)) {
    await (lease as unknown as Lease).release();
    throw expected('A lock provider', "its lease's signal to be an AbortSignal", signal);
  }
  return new HeldLease(lease as unknown as Lease, key);
}

/** A lease, watched for its loss. */
export class HeldLease {
  /** Aborted with a `LockLostError`. */
  readonly loss: Cancellation;
  private stopListening: (() => void) | undefined;

  constructor(
    private readonly lease: Lease,
    private readonly key: string,
  ) {
    this.loss = new Cancellation(undefined, () => lookForLoss());
    const lookForLoss = lease.onLoss?.((cause) => this.lose(cause)) ?? this.listenToSignal();
  }

  get token(): bigint | undefined {
    return this.lease.token;
  }

  /** Whether this process must keep the lease for the key to stay taken. */
  get needsKeeping(): boolean {
    return !this.lease.releaseAfter && !this.loss.check();
  }

  /** A lease that the server doesn't vouch for is lost. It never rejects. */
  confirm(): Promise<unknown> | undefined {
    const { lease } = this;
    return (
      lease.confirm &&
      this.answerTo('confirmation', () => lease.confirm?.()).catch((error: unknown) => this.lose(error))
    );
  }

  /** @param afterMs What is left of a `minHoldMs`. */
  async release(afterMs: number): Promise<void> {
    const { lease } = this;
    const isLater = !this.loss.check() && afterMs > 0;
    // Time that the release itself takes is no part of the hold, so from here on nothing polls the clock.
    this.loss.end();
    try {
      await this.answerTo('release', () => (isLater ? lease.releaseAfter?.(afterMs) : lease.release()));
    } finally {
      this.stopListening?.();
    }
  }

  private listenToSignal(): () => void {
    const read = (): void => {
      const { signal } = this.lease;
      if (signal?.aborted) this.lose(signal.reason);
    };
    const { signal } = this.lease;
    signal?.addEventListener('abort', read);
    this.stopListening = () => signal?.removeEventListener('abort', read);
    return read;
  }

  private answerTo(what: string, request: () => unknown): Promise<unknown> {
    const late = (): Error => new Error(`The ${what} of ${lockName(this.key)} got no answer.`);
    return withTimeLimit(promised(request, undefined), REMOTE_WAIT_MS, late);
  }

  private lose(cause: unknown): void {
    this.loss.abort(lostError(this.key, 'while it was held', { cause }));
  }
}
