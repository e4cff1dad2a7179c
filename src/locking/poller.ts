import { expected } from '../core/misuse.js';
import type { Failure } from '../core/protocol.js';
import { ignore, isObject } from '../core/thenable.js';
import { LockUnavailableError } from './errors.js';
import { lockName } from './keys.js';
import type { Patience } from './patience.js';
import { HeldLease, type Lease, type LockProvider } from './provider.js';

const MIN_RETRY_MS = 5;
const MAX_RETRY_MS = 15;

/**
 * A full queue would take the key back before any other process tried again. So after a streak this long it
 * stands back for longer than a retry interval.
 */
const MAX_STREAK_MS = 200;
const STAND_BACK_MS = 25;

/** A wait that ends with the provider silent for this long, or for half the wait, blames the provider. */
const SILENCE_MS = 1000;

/** For each key, fulfils when the attempts that were given up on have been answered and undone. */
const strays = new WeakMap<LockProvider, Map<string, Promise<void>>>();

/** Asks a provider for one key, on behalf of whoever is in front of that key's queue. */
export class Poller {
  /** The latest attempt or release. */
  private request: Promise<unknown> | undefined;
  /** Since when it has been asked without giving an answer. */
  private silentSince: number | undefined;
  private lastFailure: Failure | undefined;
  private streakSince: number | undefined;

  constructor(
    private readonly provider: LockProvider,
    private readonly key: string,
  ) {}

  async acquire(patience: Patience, onReleaseError: (error: unknown) => void): Promise<HeldLease> {
    const mayWait = patience.mayWaitBehind(0);
    const isStreakLong = performance.now() - (this.streakSince ?? Infinity) > MAX_STREAK_MS;
    // A caller that is short of time leaves it to the next, rather than time out on a free key.
    if (isStreakLong && mayWait && patience.remainingMs() > 4 * STAND_BACK_MS) {
      this.streakSince = undefined;
      await this.sleep(STAND_BACK_MS, patience);
    }
    for (;;) {
      const stray = strays.get(this.provider)?.get(this.key);
      const lease = await this.tryOnce(patience, onReleaseError);
      this.streakSince = lease && (this.streakSince ?? performance.now());
      if (lease) return new HeldLease(lease, this.key);
      if (mayWait) {
        await this.sleep(MIN_RETRY_MS + Math.random() * (MAX_RETRY_MS - MIN_RETRY_MS), patience);
      } else if (stray) {
        // Nobody may be running under the key, and then the call must not be skipped.
        this.watch(stray);
        await this.answerTo(stray, patience);
      } else {
        throw patience.refusal(lockName(this.key), 0);
      }
    }
  }

  /** A key isn't busy just because the caller in front is stuck on a provider that is down. */
  async confirmReachable(patience: Patience): Promise<void> {
    if (this.request && this.silentSince !== undefined) await this.answerTo(this.request, patience);
  }

  /** The provider is silent until it answers `request`. A late answer to an earlier one says nothing of now. */
  watch(request: Promise<unknown>): void {
    this.request = request;
    this.silentSince ??= performance.now();
    request.then(
      () => {
        if (this.request === request) this.silentSince = this.lastFailure = undefined;
      },
      (error: unknown) => (this.lastFailure = { error }),
    );
  }

  timedOut(patience: Patience): Error {
    const silentMs = performance.now() - (this.silentSince ?? Infinity);
    return silentMs >= Math.min(SILENCE_MS, patience.limitMs / 2)
      ? this.unavailable(patience, this.lastFailure)
      : patience.timeout(lockName(this.key));
  }

  private async tryOnce(
    patience: Patience,
    onReleaseError: (error: unknown) => void,
  ): Promise<Lease | undefined> {
    const attempt = this.ask();
    this.watch(attempt);
    try {
      return await this.answerTo(attempt, patience);
    } catch (error) {
      // The caller has given up, but the provider may yet take the key.
      const undoing = attempt.then((late) => late && new HeldLease(late, this.key).release(), ignore);
      this.noteStray(undoing.catch(onReleaseError));
      throw error;
    }
  }

  private noteStray(undoing: Promise<void>): void {
    const byKey = strays.get(this.provider) ?? new Map<string, Promise<void>>();
    const stray: Promise<void> = Promise.all([byKey.get(this.key), undoing]).then(() => {
      if (byKey.get(this.key) === stray) byKey.delete(this.key);
    });
    strays.set(this.provider, byKey.set(this.key, stray));
  }

  private async ask(): Promise<Lease | undefined> {
    const lease: unknown = (await this.provider.tryAcquire(this.key)) ?? undefined;
    if (lease !== undefined && !(isObject(lease) && typeof lease.release === 'function')) {
      throw expected('tryAcquire', 'it to give a lease or undefined', lease);
    }
    const { signal } = lease ?? {};
    if (signal !== undefined && !(isObject(signal) && 'addEventListener' in signal)) {
      await (lease as unknown as Lease).release();
      throw expected('tryAcquire', "its lease's signal to be an AbortSignal", signal);
    }
    return lease as Lease | undefined;
  }

  private answerTo<T>(attempt: Promise<T>, patience: Patience): Promise<T> {
    return patience.wait(
      (resolve, reject) => {
        attempt.then(resolve, (error: unknown) => reject(this.unavailable(patience, { error })));
        return ignore;
      },
      () => this.timedOut(patience),
    );
  }

  private sleep(ms: number, patience: Patience): Promise<void> {
    return patience.wait<undefined>(
      (wake) => {
        const timer = setTimeout(wake, ms, undefined);
        return () => clearTimeout(timer);
      },
      () => this.timedOut(patience),
    );
  }

  private unavailable({ where }: Patience, failure: Failure | undefined): Error {
    const message = `${where}: can't take ${lockName(this.key)}, since its provider`;
    return failure
      ? new LockUnavailableError(`${message} failed.`, { cause: failure.error })
      : new LockUnavailableError(`${message} doesn't answer.`);
  }
}
