import { setImmediate } from 'node:timers/promises';
import { activity } from '../../scope/activity.js';
import { Attempt } from '../../transactions/attempt.js';

/**
 * Dooms every open transaction and closes its connection, which rolls it back. A pool's `end()` would wait for
 * that connection, and Nest would never come to the next shutdown hook. A COMMIT that is under way is left alone.
 */
export async function abandonTransactions(): Promise<void> {
  const error = new Error('The application is shutting down, and this work has outlasted drainMs.');
  for (const attempt of [...activity.get().transactions]) {
    if (!(attempt instanceof Attempt) || !attempt.isOpen) continue;
    const { connection } = attempt.transaction;
    attempt.cancellation.abort(error);
    connection.lost ??= { error };
    connection.interrupts?.destroy();
  }
  // mysql2's `end()` fails on a closed connection that its pool has yet to hear of.
  await setImmediate();
}
