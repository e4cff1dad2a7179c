import { READY } from '../core/thenable.js';
import { Cancellation } from '../scope/cancellation.js';
import { runInScope } from '../scope/storage.js';
import { isSuspended, type UnitOfWork } from '../scope/unit-of-work.js';
import type { CallOwner } from './call-owner.js';
import { lostError } from './errors.js';
import type { Grant } from './key-lock.js';
import type { LockOptions } from './options.js';

/** The earliest `maxHoldMs` of a grant. A transaction's may be given one by each of its calls. */
interface Maximum {
  readonly loss: Cancellation;
  until: number;
  timer?: ReturnType<typeof setTimeout>;
}

/** The clocks of one key's `minHoldMs` and `maxHoldMs`. Its lock makes them when they are first needed. */
export class HoldLimits {
  /** The longest minimum, and the call that asked for it. */
  minimum: { readonly since: number; readonly until: number; readonly caller: CallOwner } | undefined;
  /** Runs while the minimum alone keeps the key. A browser's timer is a number. */
  timer: Partial<Record<'ref' | 'unref', () => unknown>> | undefined;
  private readonly committing = new Set<UnitOfWork>();
  /** Each stands for a maximum that has passed during a COMMIT. */
  private readonly overdue: (() => void)[] = [];
  private readonly maxima = new Map<Grant, Maximum>();

  get minimumLeftMs(): number {
    return this.minimum ? Math.ceil(this.minimum.until - performance.now()) : 0;
  }

  /** For a call whose body is about to run. */
  start(grant: Grant, { minHoldMs = 0, maxHoldMs = Infinity }: LockOptions<string>): void {
    const since = performance.now();
    if (minHoldMs > Math.max(0, this.minimumLeftMs)) {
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
    const maximum = this.maxima.get(top) ?? { loss: new Cancellation(top.loss), until: Infinity };
    const { loss } = maximum;
    this.maxima.set(top, maximum);
    for (const each of path) if (each.loss !== loss) each.owner.watch((each.loss = loss));
    if (maximum.until <= since + maxHoldMs) return;
    maximum.until = since + maxHoldMs;
    // Or the abort's listeners would run in the scope of the holder before, whose exit has started this call.
    runInScope(grant.caller.scope, () => this.expireAfter(maxHoldMs, top, maximum));
  }

  /** Ends the maximum of a grant that is gone. */
  stop(grant: Grant): void {
    const maximum = this.maxima.get(grant);
    clearTimeout(maximum?.timer);
    maximum?.loss.end();
    this.maxima.delete(grant);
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

  private expireAfter(ms: number, grant: Grant, maximum: Maximum): void {
    const { lock } = grant;
    const expire = (): void => {
      if (this.committing.size === 0) {
        return lock.evict(grant, maximum.loss, lostError(lock.key, `after ${ms} ms (maxHoldMs)`));
      }
      // Not at once, so that a call that ends with its commit isn't failed for a lock that it never lost.
      this.overdue.push(() => grant.hasTurn && (maximum.timer = setTimeout(expire, 0)));
    };
    clearTimeout(maximum.timer);
    maximum.timer = setTimeout(expire, ms);
  }
}
