import type { Grant, Lock, RootDetails } from '../locking/primitive.js';
import { locksInUse, waitersFor } from '../locking/tables.js';
import { sharedState } from '../scope/shared.js';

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
  return snapshotOf(true);
}

export function snapshotOf(hasLeaders: boolean): Snapshot {
  const now = performance.now();
  return {
    locks: [...locksInUse()].flatMap((lock) => entriesOf(lock, hasLeaders, now)),
    transactions: Array.from(sharedState().transactions, ({ method, since }) => ({
      method,
      openMs: now - since,
    })),
  };
}

/** Returns an entry for each holder, of which the first has the waiters. */
export function entriesOf(lock: Lock, hasLeaders: boolean, now: number): Snapshot['locks'] {
  const { key } = lock;
  const waiters = [...waitersFor(lock)]
    .filter(({ caller }) => hasLeaders || !caller.policy.isStandby)
    .map(({ caller, since }) => ({ method: caller.name, waitedMs: now - since }));
  // A key that only `minHoldMs` keeps taken is listed only while someone waits for it. So is a leader's, in a drain.
  const holders = rootsOf(lock).filter(
    ({ state, caller }) =>
      waiters.length > 0 || (state === 'held' && (hasLeaders || !caller.policy.isStandby)),
  );
  if (holders.length === 0 && (waiters.length > 0 || lock.remote?.isUnanswered)) {
    return [{ key, heldBy: undefined, heldMs: 0, waiters }];
  }
  return holders.map(({ caller, details }, index) => ({
    key,
    heldBy: caller.name,
    heldMs: now - (details as RootDetails).since,
    waiters: index === 0 ? waiters : [],
  }));
}

/** Returns the roots that have their turn, oldest first. */
export function rootsOf(lock: Lock): Grant[] {
  const roots = [];
  for (let root = lock.newest; root; root = root.older) roots.push(root);
  return roots.reverse();
}
