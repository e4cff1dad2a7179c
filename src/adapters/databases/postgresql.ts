/** How PostgreSQL behaves, whichever library talks to it. Most of its rules are the defaults. */
import { DEFAULT_RULES, postgresqlSyntax, refusedByPostgresql } from '../../transactions/defaults.js';
import { rowsOf } from '../../transactions/driver.js';
import type { BeginOptions, DatabaseRules, Execute, HasEnded } from '../../transactions/driver.js';
import { callsFunction, hasInnerRead, normalized } from './snapshot-reads.js';

export const postgresqlRules: DatabaseRules = {
  ...DEFAULT_RULES,
  refusedStatement: refusedByPostgresql,
  snapshotUse,
  isBlocking,
  identify,
  isAnyCommitRunning,
};

export function postgresqlBegin({ isolation, readOnly }: BeginOptions): string {
  return `BEGIN${isolation ? ` ISOLATION LEVEL ${isolation}` : ''}${readOnly ? ' READ ONLY' : ''}`;
}

const WRITE = /^\s*(INSERT|UPDATE|DELETE|MERGE)\b/i;
const NEEDS_NO_SNAPSHOT = /^\s*($|(SET|RESET|SHOW|LOCK|SAVEPOINT|RELEASE|ROLLBACK|NOTIFY)\b)/;
const READ = /^[\s(]*(TABLE|(SELECT|WITH|DECLARE)\b.* FROM) /;
const MAY_READ = /^(CALL|DO|EXECUTE|COPY .* TO) /;
/** These can't act on stale data, since the server refuses them on a row that has changed since the snapshot. */
const LOCKS_OR_WRITES = / (FOR (KEY )?SHARE|UPDATE|INSERT INTO|DELETE FROM)\b/;

function snapshotUse(sql: string): 'reads' | 'takes' | undefined {
  // A write may hold megabytes of values, so don't split it into tokens.
  if (WRITE.test(sql) && !/\bselect\b/i.test(sql)) return 'takes';
  const statements = normalized(sql, postgresqlSyntax(false));
  const reads = (each: string): boolean =>
    (READ.test(each) ? !LOCKS_OR_WRITES.test(each) : MAY_READ.test(each) || callsFunction(each)) ||
    hasInnerRead(each);
  if (statements.some(reads)) return 'reads';
  return statements.every((each) => NEEDS_NO_SNAPSHOT.test(each)) ? undefined : 'takes';
}

/**
 * Behind a pooler, and with Prisma, the server has no session with the number `sessionId`. The query then finds the
 * statement by its age. The tolerance grows with the age, so a statement that first waited in the pooler is found at
 * a later check.
 */
async function isBlocking(execute: Execute, sessionId: number, ageMs: number): Promise<boolean> {
  const answer = await execute(`SELECT 1 AS found WHERE pg_backend_pid() IN (WITH RECURSIVE blocker (pid) AS (
      SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
      WHERE pid = ${sessionId} OR (${sessionId} NOT IN (SELECT pid FROM pg_stat_activity)
        AND abs(extract(epoch FROM statement_timestamp() - query_start) * 1000 - ${ageMs}) < ${ageMs / 4})
      UNION SELECT unnest(pg_blocking_pids(pid)) FROM blocker
    ) SELECT pid FROM blocker)`);
  // Otherwise this transaction would see the same pg_stat_activity until its end.
  await execute('SELECT 1 AS done FROM pg_stat_clear_snapshot()');
  return rowsOf(answer).length > 0;
}

/** A session that shows no state may be running one too. */
async function isAnyCommitRunning(execute: Execute, ageMs: number): Promise<boolean> {
  const answer =
    await execute(`SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND (state = 'disabled'
    OR state = 'active' AND query = 'COMMIT' AND query_start < statement_timestamp() - interval '${ageMs} ms')`);
  return rowsOf(answer).length > 0;
}

const microsecondsOf = (time: string): string => `(extract(epoch FROM ${time}) * 1000000)::bigint`;

/**
 * Identifies a transaction by its session and its start time, which `pg_stat_activity` shows until others can see its
 * writes. A session that shows no state counts as unfinished. The first query uses only functions that servers
 * compatible with PostgreSQL have too, since its failure would abort the transaction.
 */
async function identify(execute: Execute): Promise<HasEnded> {
  const [{ pid, began }] = rowsOf(
    await execute(`SELECT pg_backend_pid() AS pid, ${microsecondsOf('now()')}::text AS began`),
  );
  const sql = `SELECT CASE WHEN state = 'idle in transaction' THEN pg_terminate_backend(pid) END AS ended
    FROM pg_stat_activity WHERE pid = ${Number(pid)}
    AND (${microsecondsOf('xact_start')} = ${Number(began)} OR coalesce(state, 'disabled') = 'disabled')`;
  return async (elsewhere) => rowsOf(await elsewhere(sql)).length === 0;
}
