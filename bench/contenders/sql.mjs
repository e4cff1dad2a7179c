/** A transaction of three statements, and a query outside one, on pg and on mysql2. The server's URL tells which. */
import assert from 'node:assert/strict';
import { mock } from 'node:test';
import { transactional, Transactions } from 'context-decorators/transactions';
import { serverUrl, service, workload } from '../kit.mjs';

const url = serverUrl();
const library = await (url.startsWith('mysql') ? onMysql() : onPg());
const { pool, sql, rowsOf } = library;
let lastId = 0;

async function onPg() {
  const { default: pg } = await import('pg');
  const { pgDriver } = await import('context-decorators/postgres');
  const pool = new pg.Pool({ connectionString: url });
  return {
    pool,
    driver: () => pgDriver(pool),
    connect: () => pool.connect(),
    lowest: (client) => client,
    sql: (text) => text,
    rowsOf: ({ rows }) => rows,
  };
}

async function onMysql() {
  const { createPool } = await import('mysql2/promise');
  const { mysqlDriver } = await import('context-decorators/mysql');
  const pool = createPool(url);
  return {
    pool,
    driver: () => mysqlDriver(pool),
    connect: () => pool.getConnection(),
    lowest: ({ connection }) => connection,
    sql: (text) => text.replaceAll(/\$\d/g, '?'),
    rowsOf: ([rows]) => rows,
  };
}

const INSERT = sql('INSERT INTO entries VALUES ($1, $2)');
const UPDATE = sql('UPDATE entries SET n = n + 1 WHERE id = $1');
const SELECT = sql('SELECT n FROM entries WHERE id = $1');

/** `client` is a function, since ours looks for the client at each use. */
async function threeStatements(client, n) {
  const id = ++lastId;
  await client().query(INSERT, [id, n]);
  await client().query(UPDATE, [id]);
  return rowsOf(await client().query(SELECT, [id]))[0].n;
}

async function onServer(instance) {
  await pool.query('DROP TABLE IF EXISTS entries');
  await pool.query('CREATE TABLE entries (id int PRIMARY KEY, n int)');
  const { verify, ...rest } = workload(instance, { isAsync: true, contexts: 0 });
  return {
    ...rest,
    async verify() {
      assert.equal(Number(rowsOf(await pool.query('SELECT count(*) AS n FROM entries'))[0].n), verify());
      // Once more, untimed, to see what is sent. The pool has made only one connection.
      const client = await library.connect();
      const { mock: sent } = mock.method(library.lowest(client), 'query');
      client.release();
      await instance.work(0);
      assert.match(
        sent.calls.map(({ arguments: [query] }) => (query.text ?? query.sql ?? query).split(' ')[0]).join(),
        /^(BEGIN|START),INSERT,UPDATE,SELECT,COMMIT$/,
      );
    },
  };
}

export function ours() {
  const db = new Transactions(library.driver());
  const current = () => db.current();
  class Ledger {
    async work(n) {
      return await threeStatements(current, n);
    }
  }
  return onServer(
    service(
      Ledger,
      transactional(() => db),
    ),
  );
}

export const byHand = () =>
  onServer({
    async work(n) {
      const client = await library.connect();
      try {
        await client.query('BEGIN');
        const result = await threeStatements(() => client, n);
        await client.query('COMMIT');
        return result;
      } catch (error) {
        await client.query('ROLLBACK');
        throw error;
      } finally {
        client.release();
      }
    },
  });

/** One query outside every transaction. `prepare` makes the pool a routed one, or leaves it plain. */
function oneQuery(prepare) {
  prepare();
  const ECHO = sql('SELECT $1 AS n');
  return workload(
    { work: async (n) => Number(rowsOf(await pool.query(ECHO, [n]))[0].n) + 1 },
    { isAsync: true, contexts: 0 },
  );
}

export const routedQuery = () => oneQuery(() => new Transactions(library.driver()));

export const plainQuery = () => oneQuery(() => {});
