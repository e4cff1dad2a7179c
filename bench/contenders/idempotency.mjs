/** A transaction of three statements on pg, with and without `@idempotent`. */
import assert from 'node:assert/strict';
import { createIdempotencyTable, idempotent } from 'context-decorators/idempotency';
import { pgDriver } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import pg from 'pg';
import { serverUrl, service, workload } from '../kit.mjs';

const MILLION = 1_000_000;
const pool = new pg.Pool({ connectionString: serverUrl() });
const db = new Transactions(pgDriver(pool));
const countOf = async (table) => (await pool.query(`SELECT count(*)::int FROM ${table}`)).rows[0].count;
let lastId = 0;

class Ledger {
  db = db;

  async work(n) {
    const id = ++lastId;
    await pool.query('INSERT INTO entries VALUES ($1, $2)', [id, n]);
    await pool.query('UPDATE entries SET n = n + 1 WHERE id = $1', [id]);
    return (await pool.query('SELECT n FROM entries WHERE id = $1', [id])).rows[0].n;
  }
}

/** @param check Gets the numbers of calls, of bodies that ran and of records. */
async function contender(decorator, check, fill) {
  await pool.query('DROP TABLE IF EXISTS entries, idempotent_calls');
  await pool.query('CREATE TABLE entries (id int PRIMARY KEY, n int)');
  await createIdempotencyTable(db);
  await fill?.();
  const { verify, ...rest } = workload(service(Ledger, decorator), { isAsync: true, contexts: 0 });
  return {
    ...rest,
    verify: async () => check(verify(), await countOf('entries'), await countOf('idempotent_calls')),
  };
}

const keyedBy = (key) => idempotent({ name: 'work', scope: 'global', key });

export const plain = () => contender(transactional(), (calls, ran) => assert.equal(ran, calls));

export const first = () =>
  contender(
    keyedBy(() => lastId),
    (calls, ran, records) => assert.deepEqual([ran, records], [calls, calls]),
  );

/** The workload has 20 different arguments. */
export const repeat = () =>
  contender(
    keyedBy(({ args: [n] }) => n),
    (_calls, ran) => assert.equal(ran, 20),
  );

export const firstAmongMillion = () =>
  contender(
    keyedBy(() => lastId),
    (calls, ran, records) => assert.ok(ran === calls && records < MILLION, 'The table did not shrink.'),
    () =>
      pool.query(`INSERT INTO idempotent_calls
        SELECT encode(sha256(n::text::bytea), 'hex'), repeat('0', 64), '1', n + n % 2 * 1e15
        FROM generate_series(1, ${MILLION}) AS n; ANALYZE idempotent_calls`),
  );
