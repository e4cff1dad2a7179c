/** Questions to the server's views of locks and activity. The role must be allowed to ask: see `canInspect`. */
import { POLL_MARK } from './lock-format.js';
import type { LockSession } from './lock-session.js';

/** A process that polls does so every 5 to 15 ms. One that has been quiet for this long has stopped. */
const POLLED_LATELY = `state_change > clock_timestamp() - interval '200 ms'`;

/** Gives the holder's backend id, `application_name` and last statement, or '' if the lock is free. */
export function holderActivity(session: LockSession, id: bigint): Promise<string> {
  return selectActivity(
    session,
    `(SELECT concat_ws(' ', pid, application_name, left(query, 80))
      FROM pg_lock_status() LEFT JOIN pg_stat_get_activity(NULL) USING (pid)
      WHERE granted AND ${isLock(id)} LIMIT 1)`,
  );
}

/** Gives the last statements of the sessions that are polling for a lock. The server hides those of other roles. */
export function recentPolls(session: LockSession): Promise<string> {
  return selectActivity(
    session,
    `(SELECT string_agg(query, ' ') FROM pg_stat_get_activity(NULL)
      WHERE strpos(query, '${POLL_MARK}') > 0 AND ${POLLED_LATELY})`,
  );
}

/**
 * Says what has become of a session that was sent to wait for `id`. It is 'in the way' when another session waits
 * for the end of its transaction, as `CREATE INDEX CONCURRENTLY` does.
 */
export async function waiterState(
  session: LockSession,
  id: bigint,
  backend: string,
): Promise<'waiting' | 'in the way' | 'not waiting'> {
  const answer = await session.select(
    `(SELECT EXISTS (SELECT FROM pg_lock_status() other
        WHERE NOT other.granted AND other.virtualxid = waiter.virtualtransaction)::int
      FROM pg_lock_status() waiter WHERE pid = ${Number(backend)} AND NOT granted AND ${isLock(id)})`,
  );
  if (answer === '') return 'not waiting';
  return answer === '1' ? 'in the way' : 'waiting';
}

/** A transaction keeps seeing the activity as it first read it, unless that is cleared. */
async function selectActivity(session: LockSession, expression: string): Promise<string> {
  const [, value] = await Promise.all([
    session.select('pg_stat_clear_snapshot()'),
    session.select(expression),
  ]);
  return value;
}

function isLock(id: bigint): string {
  const [high, low] = [id >> 32n, id].map((half) => BigInt.asUintN(32, half));
  return `locktype = 'advisory' AND classid = '${high}' AND objid = '${low}' AND objsubid = 1
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;
}
