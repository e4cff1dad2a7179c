import { checkDelay, checkOptions } from '../core/options.js';
import { activity } from '../scope/activity.js';
import { lockStates } from './lock-states.js';
import { snapshot, type Snapshot } from './snapshot.js';

/** It looks again and again, so that no lock or transaction pays for telling it. */
const POLL_MS = 10;

/**
 * Waits until no lock is held or waited for and no transaction is open, and gives the snapshot of what is left,
 * which is empty unless the time ran out. It stops nothing: stop taking new work first.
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
  return snapshot();
}

function isBusy(): boolean {
  const { transactions, retrying } = activity.get();
  return transactions.size + retrying > 0 || !lockStates().next().done;
}
