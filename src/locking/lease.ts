/** What a lock does with a provider's lease. */
import { expected } from '../core/misuse.js';
import { ignore, isObject, promised } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import { withTimeLimit } from '../scope/wait.js';
import { lockName } from './keys.js';
import { REMOTE_WAIT_MS } from './options.js';
import { ALL, lose, type Grant, type Loan, type ReleaseReporter } from './primitive.js';
import { BaseLease, type Lease } from './provider.js';

/** Checks a provider's answer. */
export function leaseFrom(answer: unknown, key: string): (BaseLease & Lease) | undefined {
  if (answer === undefined || answer === null || answer instanceof BaseLease) return answer ?? undefined;
  if (!isObject(answer) || typeof answer.release !== 'function') {
    throw expected('A lock provider', 'it to give a lease or undefined', answer);
  }
  const lease = answer as unknown as Lease;
  const signal: unknown = lease.signal;
  if (signal === undefined || (isObject(signal) && 'addEventListener' in signal))
    return new UsersLease(lease, key);
  promised(() => lease.release()).catch(ignore);
  throw expected('A lock provider', "its lease's signal to be an AbortSignal", signal);
}

/** Makes a user's lease behave as a built-in one: it follows the signal, and limits each wait for the server. */
class UsersLease extends BaseLease {
  readonly releaseAfter: Lease['releaseAfter'];
  private readonly listenedTo: AbortSignal | undefined;
  private readonly onAbort = (): void => this.lookForLoss();

  constructor(
    private readonly lease: Lease,
    private readonly key: string,
  ) {
    super();
    this.releaseAfter = lease.releaseAfter && ((ms) => this.end(() => lease.releaseAfter?.(ms)));
    (this.listenedTo = lease.signal)?.addEventListener('abort', this.onAbort);
  }

  get token(): bigint | undefined {
    return this.lease.token;
  }

  confirm(): Promise<unknown> {
    return this.answerTo('confirmation', () => this.lease.confirm?.());
  }

  release(): Promise<unknown> {
    return this.end(() => this.lease.release());
  }

  protected override lookForLoss(): void {
    const { signal } = this.lease;
    if (signal?.aborted) this.lose(signal.reason);
  }

  private end(request: () => unknown): Promise<unknown> {
    return this.answerTo('release', request).finally(() =>
      this.listenedTo?.removeEventListener('abort', this.onAbort),
    );
  }

  private answerTo(what: string, request: () => unknown): Promise<unknown> {
    const late = (): Error => new Error(`The ${what} of ${lockName(this.key)} got no answer.`);
    return withTimeLimit(promised(request), REMOTE_WAIT_MS, late);
  }
}

/** A lease that has arrived. It is released when its last user has gone: readers that came together share one. */
export class HeldLease {
  /** Counts the roots that use it, plus one while it is being offered to the waiters. */
  private users = 1;
  private afterMs = 0;

  /** @param trackRelease Runs a release, and returns a promise that never rejects. */
  constructor(
    private readonly lease: BaseLease & Lease,
    readonly weight: number,
    private readonly trackRelease: (releasing: () => unknown, reporter: ReleaseReporter) => Promise<void>,
  ) {}

  /** At a loss each root gets its own error, since that records whether work under the root may have committed. */
  lend(root: Grant): Loan {
    const { lease } = this;
    root.loss = new Cancellation(undefined, () => lease.loss.check());
    const onLoss = (cause: unknown): unknown => lose(root, 'while it was held', { cause });
    const lost = lease.loss.check();
    if (lost) onLoss(lost.error);
    const stopListening = lease.loss.onAbort(onLoss);
    this.users++;
    return {
      token: lease.token,
      confirm: () => promised(() => lease.confirm()).catch((error: unknown) => lease.lose(error)),
      extendBy: (ms) => {
        if (lease.loss.check()) return true;
        if (lease.releaseAfter && this.weight === ALL) this.afterMs = ms;
        return this.afterMs > 0;
      },
      end: (reporter) => {
        if (this.users === 1) return this.leave(reporter);
        // Only the server can tell whether the lease has held. The last reader hears that from the release.
        const confirmAndLeave = (): unknown =>
          promised(() => lease.confirm()).finally(() => (stopListening(), this.leave(reporter)));
        return this.trackRelease(confirmAndLeave, reporter);
      },
    };
  }

  leave(reporter: ReleaseReporter): Promise<void> | undefined {
    const { lease, afterMs } = this;
    lease.loss.check();
    if (--this.users > 0) return undefined;
    // The time that the release takes is no part of the hold, so from here on nothing compares the clock.
    lease.loss.end();
    return this.trackRelease(() => (afterMs > 0 ? lease.releaseAfter?.(afterMs) : lease.release()), reporter);
  }
}
