import { checkDelay, checkOptions } from '../core/options.js';
import { locksInUse } from '../locking/tables.js';
import { sharedState } from '../scope/shared.js';
import { entriesOf, snapshotOf, type Snapshot } from './snapshot.js';

/** `drain` polls, so that locks and transactions spend no time on notifying it. */
const POLL_MS = 10;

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
  for (let ms = timeoutMs; ms > 0 && isBusy(); ms = until - performance.now()) {
    await new Promise((resolve) => setTimeout(resolve, Math.min(POLL_MS, ms)));
  }
  return snapshotOf(false);
}

function isBusy(): boolean {
  const { transactions, retrying } = sharedState();
  for (const lock of locksInUse()) if (entriesOf(lock, false, 0).length > 0) return true;
  return transactions.size + retrying > 0;
}
