import { READY } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import { isSuspended, type UnitOfWork } from '../scope/unit-of-work.js';
import type { CallOwner } from './call-owner.js';
import { lostError } from './errors.js';
import type { Grant } from './key-lock.js';
import type { LockOptions } from './options.js';

/** The clocks of one key's `minHoldMs` and `maxHoldMs`. Its lock makes them when they are first needed. */
export class HoldLimits {
  /** The longest minimum, and the call that asked for it. */
  minimum: { readonly since: number; readonly until: number; readonly caller: CallOwner } | undefined;
  /** Runs while the minimum alone keeps the key. A browser's timer is a number. */
  timer: Partial<Record<'ref' | 'unref', () => unknown>> | undefined;
  private readonly committing = new Set<UnitOfWork>();
  /** Each stands for a maximum that has passed during a COMMIT. */
  private readonly overdue: (() => void)[] = [];
  private readonly stops = new Map<Grant, (() => void)[]>();

  get minimumLeftMs(): number {
    return this.minimum ? Math.ceil(this.minimum.until - performance.now()) : 0;
  }

  /** For a call whose body is about to run. */
  start(grant: Grant, { minHoldMs = 0, maxHoldMs = Infinity }: LockOptions<string>): void {
    if (minHoldMs > Math.max(0, this.minimumLeftMs)) {
      const since = performance.now();
      this.minimum = { since, until: since + minHoldMs, caller: grant.caller };
    }
    if (maxHoldMs === Infinity) return;

    // The maximum passes to a transaction with the key.
    const path = [grant];
    for (let above = grant.parent; above?.owner.unit; above = above.parent) {
      if (isSuspended(above.owner.unit, grant.caller.scope)) break;
      path.push(above);
    }
    const top = path[path.length - 1];
    const loss = new Cancellation(top.loss);
    for (const each of path) each.owner.watch((each.loss = loss));
    this.expireAfter(maxHoldMs, top, loss);
  }

  /** Ends the maxima of a grant that is gone. */
  stop(grant: Grant): void {
    for (const stop of this.stops.get(grant) ?? []) stop();
    this.stops.delete(grant);
  }

  /** No maximum passes until `unit` has ended. Gives false if that was so already. */
  pauseFor(unit: UnitOfWork): boolean {
    if (this.committing.has(unit)) return false;
    this.committing.add(unit);
    unit.onEnd(() => {
      this.committing.delete(unit);
      for (const expireSoon of this.overdue.splice(0)) expireSoon();
      return READY;
    });
    return true;
  }

  private expireAfter(ms: number, grant: Grant, loss: Cancellation): void {
    const { lock } = grant;
    const expire = (): void => {
      if (this.committing.size === 0) {
        return lock.evict(grant, () => loss.abort(lostError(lock.key, `after ${ms} ms (maxHoldMs)`)));
      }
      // Not at once, so that a call that ends with its commit isn't failed for a lock that it never lost.
      this.overdue.push(() => grant.hasTurn && (timer = setTimeout(expire, 0)));
    };
    let timer = setTimeout(expire, ms);
    const stops = this.stops.get(grant) ?? [];
    stops.push(() => (clearTimeout(timer), loss.end()));
    this.stops.set(grant, stops);
  }
}
