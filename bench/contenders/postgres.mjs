import assert from 'node:assert/strict';
import { pgDriver } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import pg from 'pg';
import { service, workload } from '../kit.mjs';

const pool = new pg.Pool({ connectionString: process.env.BENCH_DATABASE_URL });
const INSERT = 'INSERT INTO entries VALUES ($1)';

async function onPostgres(instance) {
  await pool.query('DROP TABLE IF EXISTS entries; CREATE TABLE entries (n int)');
  const { verify, ...rest } = workload(instance, { isAsync: true, contexts: 0 });
  return {
    ...rest,
    async verify() {
      const { rows } = await pool.query('SELECT count(*)::int FROM entries');
      assert.equal(rows[0].count, verify());
      // Once more, untimed, to see what is sent. The pool has made only one connection.
      const client = await pool.connect();
      const { mock } = await import('node:test');
      const { mock: sent } = mock.method(client, 'query');
      client.release();
      await instance.work(0);
      assert.deepEqual(
        sent.calls.map((call) => call.arguments[0]),
        ['BEGIN', INSERT, 'COMMIT'],
      );
      await pool.end();
    },
  };
}

export function ours() {
  const db = new Transactions(pgDriver(pool));
  class Ledger {
    async work(n) {
      await db.current().query(INSERT, [n]);
      return n + 1;
    }
  }
  return onPostgres(
    service(
      Ledger,
      transactional(() => db),
    ),
  );
}

export const byHand = () =>
  onPostgres({
    async work(n) {
      const client = await pool.connect();
      try {
        await client.query('BEGIN');
        await client.query(INSERT, [n]);
        await client.query('COMMIT');
        return n + 1;
      } catch (error) {
        await client.query('ROLLBACK');
        throw error;
      } finally {
        client.release();
      }
    },
  });
