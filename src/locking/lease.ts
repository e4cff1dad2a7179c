import { expected } from '../core/misuse.js';
import { ignore, isObject, promised } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import { withTimeLimit } from '../scope/wait.js';
import { lostError } from './errors.js';
import { lockName } from './keys.js';
import { REMOTE_WAIT_MS } from './options.js';
import type { Lease } from './provider.js';

/** Checks a provider's answer. */
export function leaseFrom(lease: unknown, key: string): HeldLease | undefined {
  if (lease === undefined || lease === null) return undefined;
  if (!isObject(lease) || typeof lease.release !== 'function') {
    throw expected('A lock provider', 'it to give a lease or undefined', lease);
  }
  const signal = isBuiltIn(lease) ? undefined : lease.signal;
  if (signal !== undefined && !(isObject(signal) && 'addEventListener' in signal)) {
    promised(() => (lease as unknown as Lease).release(), undefined).catch(ignore);
    throw expected('A lock provider', "its lease's signal to be an AbortSignal", signal);
  }
  return new HeldLease(lease as unknown as Lease, key);
}

/** Both, since a user's lease may have an `onLoss` of its own, and its signal must still be heard. */
function isBuiltIn(lease: Partial<Lease>): lease is Required<Lease> {
  return typeof lease.onLoss === 'function' && typeof lease.confirm === 'function';
}

/** A lease, watched for its loss. */
export class HeldLease {
  /** Aborted with a `LockLostError`. */
  readonly loss: Cancellation;
  /** To call after the release, which may still find a loss. */
  stopListening: (() => void) | undefined;

  constructor(
    private readonly lease: Lease,
    private readonly key: string,
  ) {
    this.loss = new Cancellation(undefined, () => lookForLoss());
    const lookForLoss = isBuiltIn(lease) ? lease.onLoss((cause) => this.lose(cause)) : this.listenToSignal();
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
    if (typeof lease.confirm !== 'function') return undefined;
    return this.answerTo('confirmation', () => lease.confirm?.()).catch((error: unknown) => this.lose(error));
  }

  /** @param afterMs What is left of a `minHoldMs`. */
  release(afterMs: number): Promise<unknown> {
    const { lease } = this;
    const isLater = !this.loss.check() && afterMs > 0;
    // Time that the release itself takes is no part of the hold, so from here on nothing polls the clock.
    this.loss.end();
    return this.answerTo('release', () => (isLater ? lease.releaseAfter?.(afterMs) : lease.release()));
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
    const answer = promised(request, undefined);
    if (isBuiltIn(this.lease)) return answer;
    const late = (): Error => new Error(`The ${what} of ${lockName(this.key)} got no answer.`);
    return withTimeLimit(answer, REMOTE_WAIT_MS, late);
  }

  private lose(cause: unknown): void {
    this.loss.abort(lostError(this.key, 'while it was held', { cause }));
  }
}
