import { Cancellation } from '../scope/cancellation.js';
import { runInScope } from '../scope/storage.js';
import { isSuspended } from '../scope/unit-of-work.js';
import type { LockOptions } from './options.js';
import { evict, handOn, transactionAbove, type Caller, type Grant, type RootDetails } from './primitive.js';

/** Starts the clocks of a call whose body is about to run. */
export function startHoldLimits(
  grants: readonly Grant[],
  { minHoldMs, maxHoldMs = Infinity }: LockOptions<string>,
): void {
  for (const grant of grants) {
    if (minHoldMs) limitsOf(grant.root).setMinimum(minHoldMs, grant.caller);
    if (maxHoldMs !== Infinity) startMaximum(grant, maxHoldMs);
  }
}

function startMaximum(grant: Grant, maxHoldMs: number): void {
  const { caller } = grant;
  // A transaction that takes over the key takes over its maximum too.
  const path = [grant];
  let above = transactionAbove(grant);
  for (; above?.owner.unit && !isSuspended(above.owner.unit, caller.scope); above = transactionAbove(above)) {
    path.push(above);
  }
  // Start the timer in the caller's scope. Otherwise the abort's listeners would run in the previous holder's.
  const loss = runInScope(caller.scope, () => limitsOf(path[path.length - 1]).setMaximum(maxHoldMs));
  for (const each of path) if (each.loss !== loss) each.owner.watch((each.loss = loss));
}

function limitsOf(grant: Grant): HoldLimits {
  return (grant.limits as HoldLimits | undefined) ?? (grant.limits = new HoldLimits(grant));
}

/** The longest `minHoldMs` and the earliest `maxHoldMs` that the calls under one grant have asked for. */
class HoldLimits {
  private minimum: { readonly since: number; readonly until: number; readonly caller: Caller } | undefined;
  private expiresAt = Infinity;
  private expiry: ReturnType<typeof setTimeout> | undefined;
  /** The loss that it has made for a grant that had none of its own. */
  private loss: Cancellation | undefined;

  constructor(private readonly grant: Grant) {}

  setMinimum(ms: number, caller: Caller): void {
    const since = performance.now();
    if (since + ms > (this.minimum?.until ?? 0)) this.minimum = { since, until: since + ms, caller };
  }

  /** Returns the loss that it will abort. */
  setMaximum(ms: number): Cancellation {
    const { grant } = this;
    const expire = (): void => {
      // A COMMIT that is in flight keeps the key.
      if (grant.root.details?.commits?.size) this.expiry = setTimeout(expire, 1);
      else evict(grant, `after ${ms} ms (maxHoldMs)`);
    };
    if (performance.now() + ms < this.expiresAt) {
      this.expiresAt = performance.now() + ms;
      clearTimeout(this.expiry);
      this.expiry = setTimeout(expire, ms);
    }
    return (!grant.parent && grant.loss) || (this.loss ??= new Cancellation(grant.loss));
  }

  /** Returns true if the minimum hasn't passed. Its timer then hands the turn on. */
  end(): boolean {
    const { grant, minimum } = this;
    const { lock } = grant;
    const details = grant.details as RootDetails;
    clearTimeout(this.expiry);
    this.expiry = undefined;
    this.loss?.end();
    const leftMs = minimum ? Math.ceil(minimum.until - performance.now()) : 0;
    if (!minimum || leftMs <= 0 || details.loan?.extendBy(leftMs)) return false;

    grant.caller = minimum.caller;
    details.since = minimum.since;
    const timer = setTimeout(() => {
      lock.timers?.delete(timer);
      if (!this.end()) void handOn(grant, minimum.caller);
      lock.removeUser();
    }, leftMs);
    lock.addUser();
    (lock.timers ??= new Set()).add(timer);
    lock.noteChange();
    return true;
  }
}
