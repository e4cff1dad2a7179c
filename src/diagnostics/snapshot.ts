/** Reads the locks and transactions of the process, when asked. Calls spend no time on keeping it informed. */
import { checkDelay, checkOptions } from '../core/options.js';
import type { Caller, Grant, Lock, RootDetails } from '../locking/primitive.js';
import { locksInUse, waitersFor } from '../locking/tables.js';
import { sharedState } from '../scope/shared.js';
import { pause } from '../scope/wait.js';

const DRAIN_POLL_MS = 10;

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

/**
 * Waits until no lock is held or waited for and no transaction is open, and returns what is left, which is
 * nothing unless the time ran out. A `@leader` doesn't count. It stops nothing: stop taking new work first.
 *
 * @example
 * const left = await drain({ timeoutMs: 20_000 });
 * if (left.locks.length + left.transactions.length > 0) console.error('Unfinished:', JSON.stringify(left));
 */
export async function drain(
  options: {
    /** How long to wait at most. @default no limit */
    readonly timeoutMs?: number;
  } = {},
): Promise<Snapshot> {
  checkOptions('drain', options, ['timeoutMs']);
  const { timeoutMs = Infinity } = options;
  if (timeoutMs !== Infinity) checkDelay('drain', 'timeoutMs', timeoutMs);

  const until = performance.now() + timeoutMs;
  for (let ms = timeoutMs; ms > 0 && hasWork(); ms = until - performance.now()) {
    await pause(Math.min(DRAIN_POLL_MS, ms));
  }
  return snapshotOf(false);
}

/** Whether `drain` has anything to wait for. */
export function hasWork(): boolean {
  const { transactions, retrying } = sharedState();
  for (const lock of locksInUse()) if (entriesOf(lock, false, 0).length > 0) return true;
  return transactions.size + retrying > 0;
}

export function snapshotOf(withLeaders: boolean): Snapshot {
  const now = performance.now();
  return {
    locks: [...locksInUse()].flatMap((lock) => entriesOf(lock, withLeaders, now)),
    transactions: Array.from(sharedState().transactions, ({ method, since }) => ({
      method,
      openMs: now - since,
    })),
  };
}

/** Returns an entry for each holder, and lists the waiters in the first. */
function entriesOf(lock: Lock, withLeaders: boolean, now: number): Snapshot['locks'] {
  const { key } = lock;
  const isListed = ({ policy }: Caller): boolean => withLeaders || !policy.isStandby;
  const waiters = [...waitersFor(lock)]
    .filter(({ caller }) => isListed(caller))
    .map(({ caller, since }) => ({ method: caller.name, waitedMs: now - since }));
  // Whatever keeps a waiter waiting is listed, even a leader or a finished call's `minHoldMs`.
  const holders = rootsOf(lock).filter(
    ({ state, caller }) => waiters.length > 0 || (state === 'held' && isListed(caller)),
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

/** Returns the outermost grants that hold permits of `lock`, oldest first. */
export function rootsOf(lock: Lock): Grant[] {
  const roots = [];
  for (let root = lock.newest; root; root = root.older) roots.push(root);
  return roots.reverse();
}
