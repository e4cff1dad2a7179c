/** The pools under Drizzle and Kysely. */
import { createPool } from 'mysql2';
import { Pool } from 'pg';
import { ignore } from '../transactions/support/fixture.js';

export function pgPool(connectionString: string, max: number) {
  const pool = new Pool({ connectionString, max }).on('error', ignore);
  return { pool, isIdle: () => pool.idleCount === pool.totalCount };
}

export function mysqlPool(uri: string, connectionLimit: number) {
  const pool = createPool({ uri, connectionLimit });
  return { pool, isIdle: () => isMysqlPoolIdle(pool) };
}

export function isMysqlPoolIdle(pool: object) {
  const lists = pool as Record<'_allConnections' | '_freeConnections', { length: number }>;
  return lists._allConnections.length === lists._freeConnections.length;
}
