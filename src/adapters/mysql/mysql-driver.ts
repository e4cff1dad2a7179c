import type { Pool as CallbackPool } from 'mysql2';
import type { Pool } from 'mysql2/promise';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { sqlOf, type QueryMethod } from './internals.js';
import { mysqlRouter } from './routed-pool.js';

/**
 * mysql2's `query` and `execute`, in their promise forms. Each runs in the transaction that is current when it is
 * called, and otherwise on the pool.
 *
 * @example
 * declare const db: Transactions<MysqlHandle>;
 * await db.current().execute('DELETE FROM accounts WHERE id = ?', ['a']);
 */
export type MysqlHandle = Pick<Pool, 'query' | 'execute'>;

/**
 * The driver for a mysql2 pool, on MySQL or MariaDB. From this call on, the pool itself follows the current
 * transaction, and so does every library that uses it.
 *
 * @example
 * import { createPool } from 'mysql2/promise';
 * const db = new Transactions(mysqlDriver(createPool('mysql://localhost/shop')));
 */
export function mysqlDriver(pool: Pool | CallbackPool): Driver<MysqlHandle> {
  if (!isMysqlPool(pool)) throw expected('mysqlDriver', 'a mysql2 pool', pool);
  return mysqlRouter(pool).driverOn<MysqlHandle>(promiseViewOf(pool));
}

export function isMysqlPool(pool: unknown): pool is Pool | CallbackPool {
  return isObject(pool) && 'getConnection' in pool && ('promise' in pool || isObject(pool.pool));
}

/**
 * Returns a view of the pool, with promises. Inside a transaction it bypasses mysql2's own promise wrapper, which takes
 * a stack trace for each statement, and in older versions replaces each error with a plain copy.
 */
export function promiseViewOf(given: Pool | CallbackPool): Pool {
  const pool = 'promise' in given ? given.promise() : given;
  const router = mysqlRouter(pool);
  const through = (method: QueryMethod): PropertyDescriptor => ({
    writable: true,
    configurable: true,
    value: (query: unknown, values?: unknown): Promise<unknown> => {
      if (!router.isRouting) return pool[method as 'query'](query as string, values as never);
      try {
        if (typeof values === 'function')
          throw new TypeError("A transaction's handle takes no callback. Await it.");
        return router.current().send((checkout) => checkout.send(method, query, values), sqlOf(query));
      } catch (error) {
        return Promise.reject(error);
      }
    },
  });
  return Object.create(router.viewOf(pool), { query: through('query'), execute: through('execute') }) as Pool;
}
