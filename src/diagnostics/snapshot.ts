import { activity } from '../scope/activity.js';
import { lockStates } from './lock-states.js';

/**
 * The locks and transactions of this process at one moment, as plain data.
 *
 * @example
 * const waitersIn = ({ locks }: Snapshot) => locks.reduce((sum, { waiters }) => sum + waiters.length, 0);
 */
export interface Snapshot {
  readonly locks: {
    /** There is none for a keyless lock. It may hold personal data. */
    readonly key: string | undefined;
    /** `Class.method`. There is none while another process has the key, or its provider has yet to answer. */
    readonly heldBy: string | undefined;
    /** 0 if there is no `heldBy`. */
    readonly heldMs: number;
    readonly waiters: { readonly method: string; readonly waitedMs: number }[];
  }[];
  readonly transactions: { readonly method: string; readonly openMs: number }[];
}

/**
 * Tells who holds and who waits for each lock in this process, and which transactions are open.
 *
 * @example
 * process.on('SIGUSR2', () => console.error(JSON.stringify(snapshot())));
 */
export function snapshot(): Snapshot {
  const now = performance.now();
  return {
    locks: Array.from(lockStates(), ({ key, holder, waiters }) => ({
      key,
      heldBy: holder?.method,
      heldMs: holder ? now - holder.since : 0,
      waiters: Array.from(waiters, ({ method, since }) => ({ method, waitedMs: now - since })),
    })),
    transactions: Array.from(activity.get().transactions, ({ method, since }) => ({
      method,
      openMs: now - since,
    })),
  };
}
