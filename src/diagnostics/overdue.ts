import { notify } from '../core/notify.js';
import { locksInUse } from '../locking/tables.js';
import { sharedState } from '../scope/shared.js';
import { rootsOf } from './snapshot.js';

/** A lock or transaction that has been held for too long, and still is. */
export interface Overdue {
  readonly kind: 'lock' | 'transaction';
  /** There is none for a transaction or a keyless lock. */
  readonly key: string | undefined;
  /** The holder, as `Class.method`. */
  readonly method: string;
  readonly ms: number;
}

/**
 * Reports each lock and transaction once, soon after it has been held for `afterMs`. It costs a call nothing, and
 * keeps no process alive. A `@leader` is left out. It returns the function that stops it.
 */
export function watchOverdue(afterMs: number, report: (overdue: Overdue) => unknown): () => void {
  const reported = new WeakSet();
  const sweep = (): void => {
    const now = performance.now();
    const found: Overdue[] = [];
    const check = (kind: Overdue['kind'], held: { since: number }, method: string, key?: string): void => {
      if (now - held.since < afterMs || reported.has(held)) return;
      reported.add(held);
      found.push({ kind, key, method, ms: now - held.since });
    };
    for (const { state, details, caller, lock } of [...locksInUse()].flatMap(rootsOf)) {
      if (details && state === 'held' && !caller.policy.isStandby)
        check('lock', details, caller.name, lock.key);
    }
    for (const transaction of sharedState().transactions)
      check('transaction', transaction, transaction.method);
    for (const overdue of found) notify('The report of a long hold', report, overdue, undefined);
  };
  const timer = setInterval(sweep, Math.min(1000, afterMs / 4)).unref();
  return () => clearInterval(timer);
}
