import { notify } from '../core/notify.js';
import { activity, type CallState } from '../scope/activity.js';
import { lockStates } from './lock-states.js';

/** A lock or transaction that is still held. */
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
 * keeps no process alive. It gives the function that stops it.
 */
export function watchOverdue(afterMs: number, report: (overdue: Overdue) => unknown): () => void {
  const reported = new WeakSet();
  const sweep = (): void => {
    const now = performance.now();
    const found: Overdue[] = [];
    const check = (kind: Overdue['kind'], holder: CallState, id: object, key?: string): void => {
      if (now - holder.since < afterMs || reported.has(id)) return;
      reported.add(id);
      found.push({ kind, key, method: holder.method, ms: now - holder.since });
    };
    for (const { key, holder, grant } of lockStates()) if (holder && grant) check('lock', holder, grant, key);
    for (const transaction of activity.get().transactions) check('transaction', transaction, transaction);
    for (const overdue of found) notify('The report of a long hold', report, overdue, undefined);
  };
  const timer = setInterval(sweep, Math.min(1000, afterMs / 4)).unref();
  return () => clearInterval(timer);
}
