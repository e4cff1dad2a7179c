import { expected } from '../core/misuse.js';
import { isObject } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import { withTimeLimit } from '../scope/wait.js';
import { LockLostError } from './errors.js';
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
  const { signal } = lease;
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
  private readonly noticeLoss: () => void;

  constructor(
    private readonly lease: Lease,
    private readonly key: string,
  ) {
    this.noticeLoss = () => {
      const { signal } = lease;
      if (!signal?.aborted) return;
      const message = `Lost ${lockName(key)} while it was held. Another holder may have run meanwhile.`;
      this.loss.abort(new LockLostError(message, { cause: signal.reason }));
    };
    this.loss = new Cancellation(undefined, this.noticeLoss);
    lease.signal?.addEventListener('abort', this.noticeLoss);
  }

  get token(): bigint | undefined {
    return this.lease.token;
  }

  async release(): Promise<void> {
    // Time that the release itself takes is no part of the hold, so from here on nothing polls the clock.
    const { signal } = this.lease;
    this.noticeLoss();
    this.loss.end();
    try {
      const late = (): Error => new Error(`The release of ${lockName(this.key)} got no answer.`);
      await withTimeLimit(Promise.resolve(this.lease.release()), REMOTE_WAIT_MS, late);
    } finally {
      signal?.removeEventListener('abort', this.noticeLoss);
    }
  }
}
