/**
 * The SQL of the locks, and so the stored format, which docs/postgres-locks.md describes. Ids go into the text as our own
 * digits: a parameter would leave a portal open, whose snapshot holds back VACUUM.
 */
import { createHash } from 'node:crypto';
import type { Share } from '../../locking/provider.js';
import { describeProcess, processName } from '../databases/lock-servers.js';

/** What a request wants, as advisory ids. */
export interface LockTarget {
  readonly id: bigint;
  readonly gate: bigint;
  readonly mode: 'exclusive' | 'read' | 'limit';
  /** The number of a limit's slots. */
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

export function slotOf({ id }: LockTarget, index: number): bigint {
  return id ^ BigInt(index + 2);
}

export function indexOfSlot({ id }: LockTarget, slot: bigint): number {
  return Number(id ^ slot) - 2;
}

// A request is answered with this word, with nothing if it is refused, or with a token and then any slot.
export const TURN = 'turn';
const TOKEN = '(extract(epoch FROM clock_timestamp()) * 1e6)::int8::text';

/**
 * Turns pass one at a time, in two round trips each. If every permit needed one, a busy limit would fall behind with
 * most of its permits idle. So a try may pass the waiters, as long as it leaves them this many.
 */
const SPARE_SLOTS = 4;

type Id = bigint | 'slot';
const kindOf = (isShared: boolean): string => (isShared ? '_shared' : '');
const tryLock = (id: Id, isShared = false): string => `pg_try_advisory_lock${kindOf(isShared)}(${id})`;

export function unlockSql(id: Id, isShared: boolean): string {
  return `pg_advisory_unlock${kindOf(isShared)}(${id})`;
}

/** Whether the lock could be taken. It is left as it was. */
function isFree(id: Id, isShared: boolean): string {
  return `CASE WHEN ${tryLock(id, isShared)} THEN ${unlockSql(id, isShared)} ELSE false END`;
}

/** A branch of a CASE, which ends it unless a reader could have the lock. */
function unlessReadable(id: bigint): string {
  return `WHEN NOT ${isFree(id, true)} THEN NULL`;
}

/** Takes the key. Without the turn, it gives way to whoever has or awaits the gate. */
export function trySql({ id, gate, mode }: LockTarget, hasTurn: boolean): string {
  return `CASE ${hasTurn ? '' : unlessReadable(gate)} WHEN ${tryLock(id, mode === 'read')} THEN ${TOKEN} END`;
}

/** Takes the first free one of `slots`. Without the turn, it leaves some to whoever has or awaits the gate. */
export function trySlotsSql({ gate }: LockTarget, hasTurn: boolean, slots: bigint[]): string {
  const spare = hasTurn ? 0 : `CASE WHEN ${isFree(gate, true)} THEN 0 ELSE ${SPARE_SLOTS} END`;
  const free = `SELECT slot FROM unnest('{${slots.join()}}'::int8[]) slot WHERE ${isFree('slot', false)} OFFSET ${spare}`;
  return `(SELECT ${TOKEN} || ' ' || slot FROM (${free}) free WHERE ${tryLock('slot')} LIMIT 1)`;
}

/** Takes the turn if nobody has it. */
export function tryTurnSql({ gate }: LockTarget): string {
  return `CASE WHEN ${tryLock(gate)} THEN '${TURN}' END`;
}

/** A writer's poll. It takes the turn only from readers, since a session that has the turn keeps a pooler's backend. */
export function writerPollSql({ id, gate }: LockTarget): string {
  const takingTurn = `${unlessReadable(id)} WHEN ${tryLock(gate)} THEN '${TURN}'`;
  return `CASE ${unlessReadable(gate)} WHEN ${tryLock(id)} THEN ${TOKEN} ${takingTurn} END`;
}

/** Columns that wait for the turn and then for the key. No statement can wait for any one of a limit's slots. */
export function waitSql({ id, gate, mode }: LockTarget): string[] {
  const turn = `pg_advisory_lock(${gate})`;
  if (mode === 'limit') return [turn, `'${TURN}'`];
  return [turn, `pg_advisory_lock${kindOf(mode === 'read')}(${id})`, unlockSql(gate, false), TOKEN];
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

// The rest reads the server's views of locks and activity, which the role must be allowed to do: see `canInspect`.

/** Matches the target's advisory locks from `first` to `last`: 0 is the key, 1 the gate, and the others are slots. */
function isLock({ id }: LockTarget, first: number, last: number): string {
  return `locktype = 'advisory' AND objsubid = 1
    AND (classid::int8 << 32 | objid::int8) # (${id}) BETWEEN ${first} AND ${last}
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;
}

/** One holder's backend id, `application_name` and last statement. */
export function holderSql(target: LockTarget): string {
  const isHeld = target.mode === 'limit' ? isLock(target, 2, target.permits + 1) : isLock(target, 0, 0);
  return `(SELECT concat_ws(' ', pid, application_name, left(query, 80))
    FROM pg_lock_status() LEFT JOIN pg_stat_get_activity(NULL) USING (pid) WHERE granted AND ${isHeld} LIMIT 1)`;
}

/** The last statements of the sessions that have polled in the last 200 ms. The server hides those of other roles. */
export const RECENT_POLLS = `(SELECT string_agg(query, ' ') FROM pg_stat_get_activity(NULL)
  WHERE strpos(query, '${POLL_END}') > 0 AND state_change > clock_timestamp() - interval '200 ms')`;

/**
 * Nothing if `backend` isn't waiting for the target. Otherwise 1 if another session waits for the end of its transaction,
 * as `CREATE INDEX CONCURRENTLY` does, and 0 if none does.
 */
export function isInTheWaySql(target: LockTarget, backend: string): string {
  return `(SELECT EXISTS (SELECT FROM pg_lock_status() other
      WHERE NOT other.granted AND other.virtualxid = waiter.virtualtransaction)::int
    FROM pg_lock_status() waiter WHERE pid = ${Number(backend)} AND NOT granted AND ${isLock(target, 0, 1)})`;
}
