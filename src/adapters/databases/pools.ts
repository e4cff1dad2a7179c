/** For the libraries that run on either a pg pool or a mysql2 pool. */
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { mysqlConnections } from '../mysql/mysql-driver.js';
import { pgDriver } from '../postgres/pg-driver.js';

/** A pool, or the connection of a transaction. Both libraries have `query`, in its promise form. */
export interface Queryable {
  query(...args: unknown[]): Promise<unknown>;
}

export function isMysqlPool(pool: unknown): boolean {
  return isObject(pool) && 'getConnection' in pool;
}

/** A driver whose plain handle is the pool, which for mysql2 is the one with promises. */
export function connectionsOf(pool: unknown, where: string): Driver<Queryable> {
  if (isMysqlPool(pool)) return mysqlConnections(pool as never, where);
  if (isObject(pool) && 'Client' in pool) return pgDriver(pool as never);
  throw expected(where, 'a pg or mysql2 pool', pool);
}
