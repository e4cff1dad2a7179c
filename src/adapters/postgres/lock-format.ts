/**
 * The SQL of the locks, and so the stored format, which docs/postgres-locks.md describes. Ids are written into the text,
 * which is safe for numbers that we made. A parameter would leave a portal open, whose snapshot holds back VACUUM.
 */
import { createHash } from 'node:crypto';
import type { Share } from '../../locking/provider.js';
import { describeProcess, processName } from '../databases/lock-servers.js';

/** What a request wants, as advisory ids. */
export interface LockTarget {
  readonly id: bigint;
  readonly gate: bigint;
  readonly mode: 'exclusive' | 'read' | 'limit';
  /** A limit's permits. It is 0 for a key. */
  readonly permits: number;
}

/** No text in UTF-8 has this byte, so no key's lock has the id of a limit. */
const LIMIT_BYTE = 0xff;

export function targetOf(key: string, share: Share | undefined): LockTarget {
  const hash = createHash('sha256').update(key, 'utf8');
  if (share?.mode === 'limit') hash.update(Uint8Array.of(LIMIT_BYTE));
  const id = hash.digest().readBigInt64BE();
  return {
    id,
    gate: id ^ 1n,
    mode: share?.mode ?? 'exclusive',
    permits: share?.mode === 'limit' ? share.permits : 0,
  };
}

export function permitId({ id }: LockTarget, index: number): bigint {
  return id ^ BigInt(index + 2);
}

export function permitIndex({ id }: LockTarget, permit: bigint): number {
  return Number(id ^ permit) - 2;
}

/** The answer to a request that got only the gate. The other answers are `TOKEN`, `TOKEN PERMIT_ID`, and NULL for busy. */
export const GATE = 'gate';
const TOKEN = '(extract(epoch FROM clock_timestamp()) * 1e6)::int8::text';

/**
 * The gate passes from one waiter to the next in two round trips. If every permit had to go through it, a busy limit
 * would fall behind with most of its permits idle. So a try may pass the waiters, as long as it leaves them this many.
 */
const SPARE_PERMITS = 4;

/** An id, or the column that has one. */
type Id = bigint | 'permit';
const kindOf = (isShared: boolean): string => (isShared ? '_shared' : '');
const tryLock = (id: Id, isShared = false): string => `pg_try_advisory_lock${kindOf(isShared)}(${id})`;

export function unlockSql(id: Id, isShared: boolean): string {
  return `pg_advisory_unlock${kindOf(isShared)}(${id})`;
}

/** Tests whether the lock could be taken, and leaves it as it was. */
function isFree(id: Id, isShared: boolean): string {
  return `CASE WHEN ${tryLock(id, isShared)} THEN ${unlockSql(id, isShared)} ELSE false END`;
}

/** A branch that makes a CASE answer NULL if another session holds or awaits the lock exclusively. */
function busyIfExclusive(id: bigint): string {
  return `WHEN NOT ${isFree(id, true)} THEN NULL`;
}

/** Takes the key. Without the gate, it gives way to whoever holds or awaits that. */
export function trySql({ id, gate, mode }: LockTarget, hasGate: boolean): string {
  return `CASE ${hasGate ? '' : busyIfExclusive(gate)} WHEN ${tryLock(id, mode === 'read')} THEN ${TOKEN} END`;
}

/** Takes the first free one of `permits`. Without the gate, it leaves some to whoever holds or awaits that. */
export function tryPermitsSql({ gate }: LockTarget, hasGate: boolean, permits: bigint[]): string {
  const spare = hasGate ? 0 : `CASE WHEN ${isFree(gate, true)} THEN 0 ELSE ${SPARE_PERMITS} END`;
  const free = `SELECT permit FROM unnest('{${permits.join()}}'::int8[]) permit WHERE ${isFree('permit', false)} OFFSET ${spare}`;
  return `(SELECT ${TOKEN} || ' ' || permit FROM (${free}) free WHERE ${tryLock('permit')} LIMIT 1)`;
}

export function tryGateSql({ gate }: LockTarget): string {
  return `CASE WHEN ${tryLock(gate)} THEN '${GATE}' END`;
}

/**
 * Takes the key for a writer that polls, or the gate if readers have the key. Behind another writer it takes nothing,
 * since a session that holds a gate keeps one of a pooler's backends.
 */
export function writerPollSql({ id, gate }: LockTarget): string {
  const takingGate = `${busyIfExclusive(id)} WHEN ${tryLock(gate)} THEN '${GATE}'`;
  return `CASE ${busyIfExclusive(gate)} WHEN ${tryLock(id)} THEN ${TOKEN} ${takingGate} END`;
}

/** Columns that wait for the gate and then for the key. A limit gets only the gate: SQL can't wait for any one permit. */
export function waitSql({ id, gate, mode }: LockTarget): string[] {
  const takeGate = `pg_advisory_lock(${gate})`;
  if (mode === 'limit') return [takeGate, `'${GATE}'`];
  return [takeGate, `pg_advisory_lock${kindOf(mode === 'read')}(${id})`, unlockSql(gate, false), TOKEN];
}

const POLL_END = '::int AS answer';

/** A statement that polls has this text, so `pg_stat_activity` shows who polls for which key. */
export function pollMark(id: bigint): string {
  return `pg_try_advisory_lock('${id}'::bigint)${POLL_END}`;
}

/** Names this process. It fits the 63 bytes of `application_name`. */
export function processLabel(): string {
  return `locks@${processName(48)}`;
}

/** Finds a {@link processLabel} in `text`, and returns it as `HOST, process PID`. */
export function processIn(text: string): string | undefined {
  return describeProcess(/\blocks@([\w.-]*:\d+)/.exec(text)?.[1]);
}

// The SQL below reads the server's views of locks and activity. Send it only if the role may: see `canInspect`.

/** Matches the target's advisory locks from `first` to `last`: 0 is the key, 1 the gate, and the others are permits. */
function isLock({ id }: LockTarget, first: number, last: number): string {
  return `locktype = 'advisory' AND objsubid = 1
    AND (classid::int8 << 32 | objid::int8) # (${id}) BETWEEN ${first} AND ${last}
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;
}

/** Selects one holder's backend id, `application_name` and last statement. */
export function holderSql(target: LockTarget): string {
  const isHeld = target.mode === 'limit' ? isLock(target, 2, target.permits + 1) : isLock(target, 0, 0);
  return `(SELECT concat_ws(' ', pid, application_name, left(query, 80))
    FROM pg_lock_status() LEFT JOIN pg_stat_get_activity(NULL) USING (pid) WHERE granted AND ${isHeld} LIMIT 1)`;
}

/** Selects the last statement of each session that has polled in the last 200 ms. The server hides other roles'. */
export const RECENT_POLLS = `(SELECT string_agg(query, ' ') FROM pg_stat_get_activity(NULL)
  WHERE strpos(query, '${POLL_END}') > 0 AND state_change > clock_timestamp() - interval '200 ms')`;

/**
 * Selects NULL if `backend` isn't waiting for the target. Otherwise it selects 1 if another session waits for the end of
 * that backend's transaction, as `CREATE INDEX CONCURRENTLY` does, and 0 if none does.
 */
export function isInTheWaySql(target: LockTarget, backend: string): string {
  return `(SELECT EXISTS (SELECT FROM pg_lock_status() other
      WHERE NOT other.granted AND other.virtualxid = waiter.virtualtransaction)::int
    FROM pg_lock_status() waiter WHERE pid = ${Number(backend)} AND NOT granted AND ${isLock(target, 0, 1)})`;
}
