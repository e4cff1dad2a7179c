/**
 * The half of a lock that gets leases from its provider. It makes one *request* at a time, for the first waiter, once
 * that lacks nothing but a lease. So the process keeps its place with the provider, however many of its waiters leave.
 *
 * A waiter is *non-blocking* if it may not wait for a holder, as with `ifBusy: 'throw'`. It stays in the queue only until
 * the provider has said whether the key is taken.
 */
import type { Failure } from '../core/protocol.js';
import { ignore, promised } from '../core/thenable.js';
import { runInScope } from '../scope/storage.js';
import { HeldLease, leaseFrom } from './lease.js';
import { REMOTE_WAIT_MS } from './options.js';
import {
  ALL,
  type Grant,
  type Loan,
  type Lock,
  type ReleaseReporter,
  type Remote,
  type Waiter,
} from './primitive.js';
import { askProvider, canWait, type AcquireOptions, type LockProvider } from './provider.js';

/** A timeout is blamed on the provider if that has been silent for this long, or for half of the wait. */
const SILENCE_MS = 1000;

/**
 * A process that polls gets only a key that it finds free. So where the provider has no queue, a process that has had
 * the key for `SLICE_MS` leaves it free for `GAP_MS`, which is longer than the first pauses between polls.
 */
const [SLICE_MS, GAP_MS] = [250, 20];

/** What is being done to get a lease: an attempt, a wait in the provider's queue, or a pause. */
interface LeaseStep {
  /** Tells a reader's request from a writer's. */
  readonly weight: number;
  /** The provider has said that the key is taken. */
  readonly isBusy: boolean;
  /** When it was sent. Only an attempt has this. */
  readonly sentAt?: number;
  cancel(): void;
}

export class RemoteHalf implements Remote {
  private step: LeaseStep | undefined;
  /** The lease that has just arrived, while the waiters in front are being served. */
  private offer: HeldLease | undefined;
  /** Requests that were given up and have no answer yet. Any of them may still bring a lease. */
  private abandoned = 0;
  private releasing = 0;
  /** Each non-blocking waiter, with the number of waiters that it found in front of it. */
  private readonly nonBlocking = new Map<Waiter, number>();
  private silentSince: number | undefined;
  private lastFailure: Failure | undefined;
  private busySince: number | undefined;
  /** The provider couldn't wait in its queue the last time. */
  private isPolling = false;
  /** Since when this process has had the key, if others can only poll for it. */
  private sliceSince: number | undefined;

  constructor(private readonly lock: Lock) {}

  get isUnanswered(): boolean {
    return this.abandoned + this.releasing > 0;
  }

  offers(weight: number): boolean {
    return this.offer?.weight === weight;
  }

  lend(root: Grant): Loan {
    const offer = this.offer as HeldLease;
    // Only readers can share a lease.
    if (this.lock.permits !== ALL) this.offer = undefined;
    return offer.lend(root);
  }

  /** Refuses a non-blocking waiter only if the key is known to be busy. Those in front may just be waiting for an answer. */
  enqueue(waiter: Waiter, join: () => void): void {
    const { lock, nonBlocking } = this;
    const { queue, parent } = waiter.grant;
    const isFull = this.isFullFor(parent ? lock.first : (lock.first ?? waiter));
    // The waiter that a request is being made for is in front of the queue, not in it.
    const uncounted =
      parent || isFull ? 0 : nonBlocking.size + (lock.first && !nonBlocking.has(lock.first) ? 1 : 0);
    const waiting = Math.max(0, queue.waiting - uncounted);
    const mayWait = waiter.mayWaitBehind(waiting);
    if (!mayWait && (isFull || this.isKnownBusy || parent?.state === 'held')) throw waiter.busyError(waiting);
    join();
    if (!mayWait) nonBlocking.set(waiter, waiting);
  }

  forget(waiter: Waiter): void {
    this.nonBlocking.delete(waiter);
    // An attempt that is never answered must not hold up those who come later.
    if (isSilentFor(waiter, this.step?.sentAt)) this.cancelStep();
  }

  blame(waiter: Waiter): Error | undefined {
    const isSilent = isSilentFor(waiter, this.silentSince) || this.nonBlocking.has(waiter);
    return isSilent ? waiter.unavailableError(this.lastFailure) : undefined;
  }

  proceed(): void {
    const { first, last, newest } = this.lock;
    if (this.offer) return;
    if (this.step?.weight !== first?.weight) this.cancelStep();
    // While this process's last lease is being released, an attempt would find the key busy.
    if (!first || !last || this.step || this.isFullFor(first) || (this.releasing > 0 && !newest)) return;
    const sentAt = performance.now();
    const isSliceOver = sentAt - (this.sliceSince ?? Infinity) > SLICE_MS;
    if (isSliceOver && last.since + last.limitMs - sentAt > 2 * GAP_MS)
      return this.pause(GAP_MS, first, false);
    this.silentSince ??= sentAt;
    void this.request({ weight: first.weight, isBusy: false, sentAt, cancel: () => this.abandoned++ }, first);
  }

  private isFullFor(waiter: Waiter | undefined): boolean {
    return (waiter?.weight ?? 1) > this.lock.available;
  }

  /** A busy answer doesn't count while an abandoned attempt is unanswered: that attempt may be what has the key. */
  private get isKnownBusy(): boolean {
    return this.isFullFor(this.lock.first) || (this.step?.isBusy === true && this.abandoned === 0);
  }

  private waitInTurn(weight: number): void {
    this.busySince ??= performance.now();
    this.sliceSince = undefined;
    // Set a step before failing the non-blocking waiters. Otherwise each one that leaves would start a new attempt.
    const step = (this.step = { weight, isBusy: true, cancel: ignore });
    this.refuseNonBlocking();
    const { first } = this.lock;
    if (!first || this.step !== step) return;
    if (!hasQueue(first)) return this.backOff(first);
    this.isPolling = false;
    const controller = new AbortController();
    const cancel = (): void => (this.abandoned++, controller.abort());
    const { isStandby } = first.caller.policy;
    void this.request({ weight, isBusy: true, cancel }, first, {
      signal: controller.signal,
      ...(isStandby && { isStandby }),
    });
  }

  /** Pauses before the next poll: for 5 to 15 ms at first, and up to six times that after five seconds. */
  private backOff(waiter: Waiter): void {
    this.isPolling = true;
    const seconds = Math.min(5, (performance.now() - (this.busySince ?? 0)) / 1000);
    this.pause((5 + 10 * Math.random()) * (1 + seconds), waiter, true);
  }

  private pause(ms: number, { weight }: Waiter, isBusy: boolean): void {
    this.sliceSince = undefined;
    const timer = setTimeout(() => {
      this.step = undefined;
      this.proceed();
    }, ms);
    this.step = { weight, isBusy, cancel: () => clearTimeout(timer) };
  }

  /** Asks the provider, in the scope of `waiter`. If the provider fails, only that waiter is refused. */
  private async request(step: LeaseStep, waiter: Waiter, options?: AcquireOptions): Promise<void> {
    const { lock } = this;
    const { scope, provider, policy } = waiter.caller;
    const key = lock.subject as string;
    let lease: ReturnType<typeof leaseFrom>;
    let failure: Failure | undefined;
    this.step = step;
    lock.addUser();
    // A leader has no timeout that would end an attempt that is never answered.
    const giveUp = (): void => waiter.fail(waiter.unavailableError(undefined));
    const timer = policy.isStandby && !options ? setTimeout(giveUp, REMOTE_WAIT_MS).unref() : undefined;
    try {
      const ask = (): unknown => askProvider(provider as LockProvider, key, policy.share, options);
      // Turn a throw into a rejection, since the waiter can't be failed until it has begun to wait.
      lease = leaseFrom(await promised(() => runInScope(scope, ask)), key);
    } catch (error) {
      failure = { error };
    }
    clearTimeout(timer);
    const isCurrent = this.step === step;
    if (isCurrent) {
      this.step = undefined;
      this.lastFailure = failure;
      if (!failure) this.silentSince = undefined;
    } else this.abandoned--;

    if (lease)
      this.accept(
        new HeldLease(lease, step.weight, (release, to) => this.trackRelease(release, to)),
        waiter.caller,
      );
    else if (!isCurrent) this.refuseNonBlocking();
    else if (!failure && step.isBusy) this.backOff(waiter);
    else if (!failure) this.waitInTurn(step.weight);
    else if (lock.first === waiter) waiter.fail(waiter.unavailableError(failure));
    this.proceed();
    lock.removeUser();
  }

  /** The lease goes to whoever is first now, and to the readers behind a reader. One that nobody needs is released. */
  private accept(lease: HeldLease, reporter: ReleaseReporter): void {
    const { lock } = this;
    if (lock.first?.weight === lease.weight && !this.isFullFor(lock.first)) {
      this.cancelStep();
      this.silentSince = this.busySince = undefined;
      if (this.isPolling || !hasQueue(lock.first)) this.sliceSince ??= performance.now();
      this.offer = lease;
      lock.serve();
      this.offer = undefined;
      this.refuseNonBlocking();
    }
    void lease.leave(reporter);
  }

  private async trackRelease(release: () => unknown, reporter: ReleaseReporter): Promise<void> {
    const { lock } = this;
    this.releasing++;
    lock.addUser();
    if (!lock.newest) this.silentSince ??= performance.now();
    try {
      await promised(release);
      this.silentSince = this.step?.sentAt;
    } catch (error) {
      reporter.reportRelease(error, lock.subject);
    }
    this.releasing--;
    this.proceed();
    lock.removeUser();
  }

  private refuseNonBlocking(): void {
    if (!this.isKnownBusy) return;
    for (const [waiter, waiting] of this.nonBlocking) waiter.fail(waiter.busyError(waiting));
  }

  private cancelStep(): void {
    const { step } = this;
    this.step = undefined;
    step?.cancel();
  }
}

function hasQueue({ caller }: Waiter): boolean {
  return canWait(caller.provider as LockProvider, caller.policy.share);
}

function isSilentFor({ limitMs }: Waiter, since: number | undefined): boolean {
  return since !== undefined && performance.now() - since >= Math.min(SILENCE_MS, limitMs / 2);
}
