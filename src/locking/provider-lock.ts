import type { Failure } from '../core/protocol.js';
import { ignore, promised } from '../core/thenable.js';
import { shared } from '../scope/shared.js';
import { runInScope } from '../scope/storage.js';
import { KeyLock, type Reporter } from './key-lock.js';
import type { Subject } from './keys.js';
import { leaseFrom, type HeldLease } from './lease.js';
import { canWait, type Lease, type LockProvider } from './provider.js';
import type { Table } from './table.js';
import { SHAPE } from './versions.js';
import type { Waiter } from './waiter.js';

/** A wait that ends with the provider silent for this long, or for half the wait, blames the provider. */
const SILENCE_MS = 1000;

/**
 * Pollers only get a key that they find free. So where the provider has no queue, a process that has had the key
 * for this long leaves it free for longer than a poll takes to come.
 */
const [SLICE_MS, GAP_MS] = [250, 20];

/** Those in use, for diagnostics: their tables are held weakly, so as not to outlive the providers. */
export const providerLocks = shared(`provider-locks.v${SHAPE}`, () => new Set<ProviderLock>());

/** What the lock is doing to get a lease: an attempt, a wait in the provider's queue, or a pause. */
interface Step {
  /** The provider has said that another process has the key. */
  readonly isBusy: boolean;
  /** For an attempt. */
  readonly sentAt?: number;
  cancel(): void;
}

/**
 * The lock on a key of a provider. It keeps the turn in its queue to itself until it has a lease, and asks for one
 * while anyone waits. So the process keeps its place with the provider, however many of its waiters time out.
 */
export class ProviderLock extends KeyLock {
  private step: Step | undefined;
  /** Requests that were given up and have no answer yet. Any of them may still bring a lease. */
  private abandoned = 0;
  private releasing = 0;
  /** Callers that may not wait for a holder, until it is known whether there is one; and how many they found waiting. */
  private impatient: Map<Waiter, number> | undefined;
  private silentSince: number | undefined;
  private lastFailure: Failure | undefined;
  private busySince: number | undefined;
  /** The provider has no queue, or couldn't wait in it the last time. */
  private isPolling: boolean;
  private oursSince: number | undefined;

  constructor(
    key: Subject,
    table: Table,
    private readonly provider: LockProvider,
  ) {
    super(key, table);
    this.isPolling = !canWait(provider);
    this.queue.tryTake();
    providerLocks.get().add(this);
  }

  /** A release, or a request that may still bring a lease, is unfinished work even if no call is left. */
  get isUnanswered(): boolean {
    return this.abandoned + this.releasing > 0;
  }

  /** A key isn't busy just because the caller in front is stuck on a provider that is down. */
  override enqueue(waiter: Waiter): void {
    const { queue } = waiter.grant;
    this.impatient?.delete(waiter);
    const waiting = queue === this.queue && !this.lease ? this.waitingBehindFirst : queue.waiting;
    const mayWait = waiter.mayWaitBehind(waiting);
    if (!mayWait && this.isKnownBusy) throw waiter.refusalBehind(waiting);
    waiter.join();
    if (!mayWait) (this.impatient ??= new Map()).set(waiter, waiting);
    this.keepProcessForWaiters();
    this.proceed();
  }

  override noteLeft(waiter: Waiter): void {
    super.noteLeft(waiter);
    this.impatient?.delete(waiter);
    // An attempt that is never answered must not hold up those who come later.
    if (this.queue.waiting === 0 || blamesProvider(this.step?.sentAt, waiter)) this.cancelStep();
    this.proceed();
  }

  override timeOut(waiter: Waiter): Error {
    const isSilent = blamesProvider(this.silentSince, waiter) || !waiter.mayWaitBehind(0);
    return isSilent ? waiter.unavailable(this.lastFailure) : waiter.timeout();
  }

  protected override handOn(afterMs: number, reporter: Reporter): Promise<void> {
    const lease = this.lease as HeldLease;
    this.lease = undefined;
    return this.release(lease, afterMs, reporter);
  }

  protected override drop(): void {
    super.drop();
    providerLocks.get().delete(this);
  }

  protected override dropIfIdle(): void {
    if (!this.lease && !this.isUnanswered) super.dropIfIdle();
  }

  private get waitingBehindFirst(): number {
    const { impatient, queue } = this;
    const first = queue.first && !impatient?.has(queue.first) ? 1 : 0;
    return Math.max(0, queue.waiting - first - (impatient?.size ?? 0));
  }

  /** Not while an attempt that was given up is unanswered: it may have the key, with nobody running under it. */
  private get isKnownBusy(): boolean {
    return this.lease !== undefined || (this.step?.isBusy === true && this.abandoned === 0);
  }

  /** Starts on a lease if one is needed and nothing is under way. */
  private proceed(): void {
    const { last } = this.queue;
    if (!last) return this.dropIfIdle();
    if (this.lease || this.step || this.releasing > 0) return;
    const isSliceOver = this.isPolling && performance.now() - (this.oursSince ?? Infinity) > SLICE_MS;
    if (isSliceOver && last.since + last.limitMs - performance.now() > 2 * GAP_MS)
      return this.pause(GAP_MS, false);
    const sentAt = performance.now();
    this.silentSince ??= sentAt;
    const attempt = (): Promise<Lease | undefined> => this.provider.tryAcquire(this.key as string);
    void this.ask({ isBusy: false, sentAt, cancel: () => this.abandoned++ }, attempt, () =>
      this.waitInTurn(),
    );
  }

  private waitInTurn(): void {
    const { provider } = this;
    this.busySince ??= performance.now();
    this.oursSince = undefined;
    // As a step, so that those who leave start no new attempt.
    this.step = { isBusy: true, cancel: ignore };
    this.refuseImpatient();
    if (this.queue.waiting === 0) return;
    if (!canWait(provider)) return this.backOff();
    this.isPolling = false;
    const controller = new AbortController();
    const wait = (): unknown => provider.acquire?.(this.key as string, { signal: controller.signal });
    void this.ask({ isBusy: true, cancel: () => (this.abandoned++, controller.abort()) }, wait, () =>
      this.backOff(),
    );
  }

  /** From 5 to 15 ms at first, and up to six times that after five seconds. */
  private backOff(): void {
    this.isPolling = true;
    const seconds = Math.min(5, (performance.now() - (this.busySince ?? 0)) / 1000);
    this.pause((5 + 10 * Math.random()) * (1 + seconds), true);
  }

  private pause(ms: number, isBusy: boolean): void {
    this.oursSince = undefined;
    const timer = setTimeout(() => {
      this.step = undefined;
      this.proceed();
    }, ms);
    this.step = { isBusy, cancel: () => clearTimeout(timer) };
  }

  /** The provider runs in the scope of the first waiter, and if it fails, only that one does. */
  private async ask(step: Step, request: () => unknown, onNoLease: () => void): Promise<void> {
    const waiter = this.queue.first as Waiter;
    this.step = step;
    let lease: HeldLease | undefined;
    let failure: Failure | undefined;
    try {
      // As a promise even if it throws, since the waiter can't be failed until it has begun to wait.
      const answer = await promised(() => runInScope(waiter.owner.scope, request), undefined);
      lease = leaseFrom(answer, this.key as string);
    } catch (error) {
      failure = { error };
    }
    const isCurrent = this.step === step;
    if (!isCurrent) this.abandoned--;
    else {
      this.step = undefined;
      this.lastFailure = failure;
      if (!failure) this.silentSince = undefined;
    }
    if (lease) this.accept(lease, waiter.owner);
    else if (!isCurrent) this.refuseImpatient();
    else if (!failure) onNoLease();
    else if (this.queue.first === waiter) waiter.fail(waiter.unavailable(failure));
    this.proceed();
  }

  /** The lease goes to whoever is first now. One that nobody needs is released. */
  private accept(lease: HeldLease, reporter: Reporter): void {
    const { first } = this.queue;
    if (!first || this.lease) return void this.release(lease, 0, reporter);
    this.lease = lease;
    this.cancelStep();
    this.silentSince = this.busySince = undefined;
    if (this.isPolling) this.oursSince ??= performance.now();
    this.impatient?.delete(first);
    this.refuseImpatient();
    this.queue.release();
  }

  /** No attempt is made meanwhile, since it would find the key busy. */
  private async release(lease: HeldLease, afterMs: number, reporter: Reporter): Promise<void> {
    this.releasing++;
    if (!this.lease) this.silentSince ??= performance.now();
    try {
      await lease.release(afterMs);
      this.silentSince = this.step?.sentAt;
    } catch (error) {
      reporter.report(error, this.key);
    } finally {
      lease.stopListening?.();
      this.releasing--;
      this.proceed();
    }
  }

  private refuseImpatient(): void {
    if (!this.isKnownBusy) return;
    this.impatient?.forEach((waiting, waiter) => waiter.fail(waiter.refusalBehind(waiting)));
  }

  private cancelStep(): void {
    const { step } = this;
    this.step = undefined;
    step?.cancel();
  }
}

function blamesProvider(silentSince: number | undefined, { limitMs }: Waiter): boolean {
  return silentSince !== undefined && performance.now() - silentSince >= Math.min(SILENCE_MS, limitMs / 2);
}
