/**
 * The table of `@idempotent` on each SQL database. It is a stored format: see docs/idempotency.md. idempotency/once.ts
 * defines the terms.
 */
import { expected } from '../../core/misuse.js';
import { checkType } from '../../core/options.js';
import type { RecordClaim, RecordStore, StoredRecord } from '../../transactions/driver.js';
import { causesOf } from '../../transactions/errors.js';

/** How to send a statement through a driver's handle. Every value is a string. */
interface Statements<Handle> {
  /** Returns the rows, as objects. */
  query: (
    sql: string,
    values: string[],
    handle: Handle,
  ) => PromiseLike<readonly unknown[]> | readonly unknown[];
  /** Returns how many rows the statement wrote. */
  execute: (sql: string, values: string[], handle: Handle) => PromiseLike<number> | number;
}

/**
 * Lets `@idempotent` work on a driver of your own for PostgreSQL, MySQL or SQLite.
 *
 * @example
 * const records = sqlRecords<PgHandle>('postgresql', {
 *   query: async (sql, values, handle) => (await handle.query(sql, values)).rows,
 *   execute: async (sql, values, handle) => (await handle.query(sql, values)).rowCount ?? 0,
 * });
 */
export function sqlRecords<Handle>(
  database: 'postgresql' | 'mysql' | 'sqlite',
  statements: Statements<Handle>,
): RecordStore<Handle> {
  const stores = { postgresql, mysql, sqlite };
  if (!Object.hasOwn(stores, database)) {
    throw expected('sqlRecords', "'postgresql', 'mysql' or 'sqlite'", database);
  }
  for (const name of ['query', 'execute'] as const)
    checkType('sqlRecords', name, statements[name], 'function');
  const store = stores[database](statements);
  return {
    ...store,
    claim: (claim, handle) =>
      Promise.resolve(store.claim(claim, handle)).catch((error: unknown) => afterFailedClaim(claim, error)),
  };
}

export function missingTableError(cause?: unknown): Error {
  return new Error(
    '@idempotent: the table idempotent_calls is missing. Call createIdempotencyTable(db) at start-up, or create ' +
      'it in a migration.',
    { cause },
  );
}

/** Prisma has the server's code only in its message. */
function hasServerCode(error: unknown, ...codes: string[]): boolean {
  return causesOf(error).some(({ code, errno, message }) =>
    codes.some((each) => each === code || each === String(errno) || String(message).includes(`\`${each}\``)),
  );
}

/** Returns a record with no result if the error means that another call has the key, and otherwise throws. */
function afterFailedClaim({ fingerprint }: RecordClaim, error: unknown): StoredRecord {
  // The server's own limit on a lock wait or a statement came before `maxWaitMs`.
  if (hasServerCode(error, '55P03', '57014', '1205', '1969')) return { fingerprint, result: null };
  // SQLite has no error code for a missing table.
  const isMissing =
    hasServerCode(error, '42P01', '1146') ||
    causesOf(error).some(({ message }) => String(message).includes('no such table'));
  throw isMissing ? missingTableError(error) : error;
}

const valuesOf = ({ id, fingerprint, ttlMs }: RecordClaim): string[] => [id, fingerprint, String(ttlMs)];

/**
 * A first call only inserts, and never reads the table. Under serializable isolation a read would lock a page of the
 * index, and calls with different keys would conflict. A repeat only reads, so it holds up no other repeat.
 */
function postgresql<Handle>(sql: Statements<Handle>): RecordStore<Handle> {
  const now = '(extract(epoch FROM statement_timestamp()) * 1000)::bigint';
  const create = `DO $$ BEGIN
    IF to_regclass('idempotent_calls') IS NOT NULL THEN RETURN; END IF;
    CREATE TABLE idempotent_calls (id text PRIMARY KEY, fingerprint text NOT NULL, result text, expires_at bigint NOT NULL);
    CREATE INDEX idempotent_calls_expires_at_idx ON idempotent_calls (expires_at);
  EXCEPTION WHEN duplicate_table OR duplicate_object OR unique_violation THEN NULL;
  END $$`;
  const expiry = `${now} + $3::text::bigint`;
  const insert = `INSERT INTO idempotent_calls (id, fingerprint, expires_at) VALUES ($1, $2, ${expiry}) ON CONFLICT DO NOTHING`;
  const find = `SELECT fingerprint, result FROM idempotent_calls WHERE id = $1 AND expires_at > ${now}`;
  const renew = `UPDATE idempotent_calls SET fingerprint = $2, result = NULL, expires_at = ${expiry}
    WHERE id = $1 AND expires_at <= ${now}`;
  const save = `INSERT INTO idempotent_calls (id, fingerprint, result, expires_at) VALUES ($1, '', $2, 0)
    ON CONFLICT (id) DO UPDATE SET result = excluded.result`;
  const sweep = (limit: number): string => `DELETE FROM idempotent_calls WHERE id = ANY (ARRAY(
    SELECT id FROM idempotent_calls WHERE expires_at <= ${now} ORDER BY expires_at LIMIT ${limit} FOR UPDATE SKIP LOCKED))`;
  return {
    create: async (handle) => await sql.execute(create, [], handle),
    async claim(request, handle) {
      // Between two of these statements, another transaction may renew an expired record, or delete it.
      for (;;) {
        if ((await sql.execute(insert, valuesOf(request), handle)) > 0) return undefined;
        const [found] = (await sql.query(find, [request.id], handle)) as (StoredRecord | undefined)[];
        if (found || (await sql.execute(renew, valuesOf(request), handle)) > 0) return found;
      }
    },
    save: async (id, result, handle) => await sql.execute(save, [id, result], handle),
    sweep: async (limit, handle) => await sql.execute(sweep(limit), [], handle),
  };
}

/** It uses locking reads, which see the latest record and start no snapshot that the body would then be bound to. */
function mysql<Handle>(sql: Statements<Handle>): RecordStore<Handle> {
  const now = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000";
  const create = `CREATE TABLE IF NOT EXISTS idempotent_calls (id char(64) PRIMARY KEY, fingerprint char(64) NOT NULL,
    result longtext, expires_at bigint NOT NULL, INDEX idempotent_calls_expires_at_idx (expires_at)) ENGINE InnoDB CHARSET ascii`;
  const insert = `INSERT IGNORE INTO idempotent_calls (id, fingerprint, expires_at) VALUES (?, ?, ${now} + CAST(? AS SIGNED))`;
  const find = `SELECT fingerprint, result FROM idempotent_calls WHERE id = ? AND expires_at > ${now} LOCK IN SHARE MODE`;
  const sweep = (limit: number): string => `DELETE idempotent_calls FROM (
    SELECT id FROM idempotent_calls WHERE expires_at <= ${now} ORDER BY expires_at LIMIT ${limit} FOR UPDATE SKIP LOCKED
  ) AS expired STRAIGHT_JOIN idempotent_calls ON idempotent_calls.id = expired.id`;
  return {
    create: async (handle) => await sql.execute(create, [], handle),
    async claim(request, handle) {
      if ((await sql.execute(insert, valuesOf(request), handle)) > 0) return undefined;
      const [found] = (await sql.query(find, [request.id], handle)) as (StoredRecord | undefined)[];
      if (!found) await sql.execute(insert.replace('INSERT IGNORE', 'REPLACE'), valuesOf(request), handle);
      return found;
    },
    save: async (id, result, handle) => await sql.execute(SAVE, [result, id], handle),
    sweep: async (limit, handle) => await sql.execute(sweep(limit), [], handle),
  };
}

function sqlite<Handle>(sql: Statements<Handle>): RecordStore<Handle> {
  const now = "CAST((julianday('now') - 2440587.5) * 86400000 AS integer)";
  const create = [
    'TABLE IF NOT EXISTS idempotent_calls (id text PRIMARY KEY, fingerprint text NOT NULL, result text, expires_at bigint NOT NULL)',
    'INDEX IF NOT EXISTS idempotent_calls_expires_at_idx ON idempotent_calls (expires_at)',
  ];
  const claim = `INSERT INTO idempotent_calls (id, fingerprint, expires_at) VALUES (?, ?, ${now} + CAST(? AS integer))
    ON CONFLICT (id) DO UPDATE SET fingerprint = excluded.fingerprint, result = NULL, expires_at = excluded.expires_at
    WHERE idempotent_calls.expires_at <= ${now}`;
  const find = 'SELECT fingerprint, result FROM idempotent_calls WHERE id = ?';
  const sweep = (limit: number): string =>
    `DELETE FROM idempotent_calls WHERE id IN (SELECT id FROM idempotent_calls WHERE expires_at <= ${now} LIMIT ${limit})`;
  return {
    async create(handle) {
      for (const object of create) await sql.execute(`CREATE ${object}`, [], handle);
    },
    async claim(request, handle) {
      if ((await sql.execute(claim, valuesOf(request), handle)) > 0) return undefined;
      return (await sql.query(find, [request.id], handle))[0] as StoredRecord;
    },
    save: async (id, result, handle) => await sql.execute(SAVE, [result, id], handle),
    sweep: async (limit, handle) => await sql.execute(sweep(limit), [], handle),
  };
}

const SAVE = 'UPDATE idempotent_calls SET result = ? WHERE id = ?';
