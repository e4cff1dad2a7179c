import { chain } from '../core/error-chain.js';
import { nameOf } from '../core/misuse.js';
import { notify } from '../core/notify.js';
import type { Call, Failure } from '../core/protocol.js';
import { ignore, isObject } from '../core/thenable.js';
import { Cancellation, currentCancellation } from '../scope/cancellation.js';
import { currentScope } from '../scope/storage.js';
import { unitsIn } from '../scope/unit-of-work.js';
import { acquire, type Request } from './acquire.js';
import { Hold, Holder, holderIn, tableOf } from './holds.js';
import { lockName, type Subject } from './keys.js';
import type { LockOptions } from './lock-options.js';
import { Patience, REMOTE_WAIT_MS } from './patience.js';
import type { LockProvider } from './provider.js';

/** One call's keys, from the first wait to the last release. */
export class Holding implements Request {
  readonly holder: Holder;
  private readonly cancellation: Cancellation | undefined;
  private lazyPatience: Patience | undefined;

  constructor(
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

  /** Takes the keys in order. If that fails, it holds none. */
  take(keys: readonly Subject[]): Promise<void> | undefined {
    const aborted = this.cancellation?.check();
    const pending = aborted ? Promise.reject(aborted.error) : this.takeUntilWait(keys);
    return pending && this.takeRest(keys, pending);
  }

  release(failure: Failure | undefined): Promise<void> | undefined {
    this.holder.hasEnded = true;
    this.holder.cancellation?.end();
    if (this.provider) return this.releaseLeases(failure);
    for (const hold of this.holder.holds) void Hold.leave(hold, ignore);
    return undefined;
  }

  reportReleaseError(error: unknown, { key }: Hold): void {
    const { onReleaseError } = this.options;
    if (onReleaseError) notify('onReleaseError', () => onReleaseError(error, key as string));
    else console.error('Could not release %s:', lockName(key), error);
  }

  private takeUntilWait(keys: readonly Subject[]): Promise<unknown> | undefined {
    const { holder } = this;
    const table = tableOf(this.provider);
    while (holder.holds.length < keys.length) {
      const hold = new Hold(holder, table, keys[holder.holds.length]);
      const pending = acquire(hold, this);
      if (pending) return pending.then(() => holder.holds.push(hold));
      holder.holds.push(hold);
    }
    return undefined;
  }

  private async takeRest(keys: readonly Subject[], first: Promise<unknown>): Promise<void> {
    try {
      for (let pending: typeof first | undefined = first; pending; pending = this.takeUntilWait(keys))
        await pending;
      // A lease may be lost by the time the call gets it, and the body would then run unprotected.
      const aborted = this.holder.cancellation?.check();
      if (aborted) throw aborted.error;
    } catch (error) {
      await this.release({ error });
      throw error;
    }
  }

  private async releaseLeases(failure: Failure | undefined): Promise<void> {
    const { holds } = this.holder;
    const problems: [error: unknown, hold: Hold][] = [];
    await Promise.all(holds.map(async (hold) => Hold.leave(hold, (error) => problems.push([error, hold]))));

    const lost = holds.map(({ lease }) => lease?.loss.check()).find(Boolean);
    // The body's error wins, unless it merely reports the abort, as Node's `AbortError` does.
    const isEcho = lost && isObject(failure?.error) && failure.error.cause === lost.error;
    const outcome = isEcho ? lost : (failure ?? lost);
    if (!outcome) {
      for (const [error, hold] of problems) this.reportReleaseError(error, hold);
      return;
    }
    const attached = [...(lost ? [lost.error] : []), ...problems.map(([error]) => error)];
    throw attached.reduce(chain, outcome.error);
  }
}
