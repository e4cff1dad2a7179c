/** The pools under every library, each with one way to use it whatever the database. */
import { mysqlDriver } from 'context-decorators/mysql';
import { pgDriver } from 'context-decorators/postgres';
import type { Driver } from 'context-decorators/transactions';
import { createPool } from 'mysql2';
import { Pool } from 'pg';
import { mysql, postgresql, type TestDatabase } from '../transactions/support/databases.js';
import { ignore, type Row } from '../transactions/support/fixture.js';

export interface Borrowed {
  query: (sql: string) => Promise<Row[]>;
  release(): void;
}

export interface TestPool {
  pool: object;
  /** It routes the pool. */
  driver(): Driver<unknown>;
  query: (sql: string) => Promise<Row[]>;
  borrow(): Promise<Borrowed>;
  isIdle(): boolean;
  close(): Promise<unknown>;
}

export function pgPool(connectionString: string, max: number) {
  const pool = new Pool({ connectionString, max }).on('error', ignore);
  return {
    pool,
    driver: () => pgDriver(pool),
    query: async (sql: string) => (await pool.query<Row>(sql)).rows,
    async borrow() {
      const client = await pool.connect();
      return {
        query: async (sql: string) => (await client.query<Row>(sql)).rows,
        release: () => client.release(),
      };
    },
    isIdle: () => pool.idleCount === pool.totalCount,
    close: () => pool.end(),
  };
}

export function mysqlPool(uri: string, connectionLimit: number) {
  const pool = createPool({ uri, connectionLimit });
  return {
    pool,
    driver: () => mysqlDriver(pool),
    query: async (sql: string) => (await pool.promise().query(sql))[0] as Row[],
    async borrow() {
      const taken = await pool.promise().getConnection();
      return {
        query: async (sql: string) => (await taken.query(sql))[0] as Row[],
        release: () => taken.release(),
      };
    },
    isIdle: () => isMysqlPoolIdle(pool),
    close: () => pool.promise().end().catch(ignore),
  };
}

export function isMysqlPoolIdle(pool: object) {
  const lists = pool as Record<'_allConnections' | '_freeConnections', { length: number }>;
  return lists._allConnections.length === lists._freeConnections.length;
}

export const POOLS: {
  name: 'pg' | 'mysql2';
  database: TestDatabase;
  open: (url: string, size: number) => TestPool;
}[] = [
  { name: 'pg', database: postgresql, open: pgPool },
  { name: 'mysql2', database: mysql, open: mysqlPool },
];
