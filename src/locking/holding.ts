import { chain } from '../core/error-chain.js';
import { nameOf } from '../core/misuse.js';
import { notify } from '../core/notify.js';
import type { Call, Failure } from '../core/protocol.js';
import { ignore, isObject } from '../core/thenable.js';
import { withTimeLimit } from '../core/time-limit.js';
import { Cancellation, currentCancellation } from '../scope/cancellation.js';
import { currentScope } from '../scope/storage.js';
import { unitsIn } from '../scope/unit-of-work.js';
import { acquire, type Request } from './acquire.js';
import { Hold, Holder, holderIn, tableOf } from './holds.js';
import { lockName, type Subject } from './keys.js';
import type { LockOptions } from './lock-options.js';
import { Patience, REMOTE_WAIT_MS } from './patience.js';
import type { LockProvider } from './provider.js';

const PARTING_MS = 100;

/** One call's keys, from the first wait to the last release. */
export class Holding implements Request {
  readonly holder: Holder;
  /** What `take` failed with. */
  refusal: unknown;
  private readonly cancellation: Cancellation | undefined;
  private lazyPatience: Patience | undefined;

  constructor(
    private readonly keys: readonly Subject[],
    readonly provider: LockProvider | undefined,
    private readonly options: LockOptions<string>,
    readonly isReentrant: boolean,
    private readonly call: Call | undefined,
  ) {
    const scope = currentScope();
    const enclosing = currentCancellation(scope);
    // Only a lease can be lost, so a lock in the process adds no signal of its own.
    const own = provider && new Cancellation(enclosing);
    this.holder = new Holder(holderIn(scope), unitsIn(scope), own);
    this.cancellation = own ?? enclosing;
  }

  get patience(): Patience {
    const defaultMs = this.provider ? REMOTE_WAIT_MS : Infinity;
    return (this.lazyPatience ??= new Patience(
      nameOf(this.call, 'lock'),
      this.options,
      this.cancellation,
      defaultMs,
    ));
  }

  /** Takes the keys that it doesn't have yet, in order. If that fails, it holds none. */
  take(): Promise<void> | undefined {
    const { holder, keys } = this;
    // After a wait, only a call with a provider checks again: on a lease already lost, the body would run unprotected.
    const aborted = (holder.holds.length === 0 ? this.cancellation : holder.cancellation)?.check();
    if (aborted) return this.giveUp(aborted.error);
    while (holder.holds.length < keys.length) {
      const hold = new Hold(holder, tableOf(this.provider), keys[holder.holds.length]);
      holder.holds.push(hold);
      const pending = acquire(hold, this);
      if (pending) return this.takeAfter(pending);
    }
    return undefined;
  }

  release(failure: Failure | undefined): Promise<void> | undefined {
    if (this.holder.retainers > 0) {
      this.holder.onUnretained = () => void this.release(undefined)?.catch(ignore);
      return undefined;
    }
    this.holder.hasEnded = true;
    this.holder.cancellation?.end();
    if (this.provider) return this.releaseLeases(failure);
    for (const hold of this.holder.holds) void Hold.leave(hold, ignore);
    return undefined;
  }

  reportReleaseError(error: unknown, { key }: Hold): void {
    const { onReleaseError } = this.options;
    if (onReleaseError) notify('onReleaseError', onReleaseError, error, key as string);
    else console.error('Could not release %s:', lockName(key), error);
  }

  private takeAfter(pending: Promise<void>): Promise<void> {
    return pending.then(
      () => this.take(),
      (error: unknown) => this.giveUp(error),
    );
  }

  private async giveUp(error: unknown): Promise<never> {
    this.refusal = error;
    // The provider may be what the caller gave up on, so the keys taken so far get only a moment to be freed.
    const releasing = this.release({ error });
    if (releasing) await withTimeLimit(releasing, PARTING_MS, () => error);
    throw error;
  }

  private async releaseLeases(failure: Failure | undefined): Promise<void> {
    const { holds } = this.holder;
    const problems: [error: unknown, hold: Hold][] = [];
    await Promise.all(holds.map(async (hold) => Hold.leave(hold, (error) => problems.push([error, hold]))));

    const lost = holds.map(({ lease }) => lease?.loss.check()).find(Boolean);
    // The body's error wins, unless it merely reports the abort, as Node's `AbortError` does.
    const isEcho =
      lost &&
      failure &&
      isObject(failure.error) &&
      failure.error.name === 'AbortError' &&
      failure.error.cause === lost.error;
    const outcome = isEcho ? lost : (failure ?? lost);
    if (!outcome) {
      for (const [error, hold] of problems) this.reportReleaseError(error, hold);
      return;
    }
    const attached = [...(lost ? [lost.error] : []), ...problems.map(([error]) => error)];
    throw attached.reduce(chain, outcome.error);
  }
}
