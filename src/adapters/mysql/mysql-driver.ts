import type { Pool as CallbackPool } from 'mysql2';
import type { Pool } from 'mysql2/promise';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { routed } from '../../transactions/router.js';
import { brokeBeforeCommit } from '../databases/errors.js';
import { mysqlBegin, mysqlRules } from '../databases/mysql.js';
import { Session, type Send, type Sender } from './session.js';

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
 * The driver for a mysql2 pool.
 *
 * @example
 * import { createPool } from 'mysql2/promise';
 * const db = new Transactions(mysqlDriver(createPool('mysql://localhost/shop')));
 */
export function mysqlDriver(pool: Pool | CallbackPool): Driver<MysqlHandle> {
  return routed(mysqlConnections(pool), (router) => {
    const through =
      (method: keyof MysqlHandle): Send =>
      (query, values) => {
        try {
          return (router.current() as unknown as Sender)[method](query, values);
        } catch (error) {
          return Promise.reject(error);
        }
      };
    return { query: through('query'), execute: through('execute') } as unknown as MysqlHandle;
  });
}

/** A driver whose plain handle is the pool, and which has a handle for each transaction. Others build on it. */
export function mysqlConnections(given: Pool | CallbackPool, where = 'mysqlDriver'): Driver<MysqlHandle> {
  const pool = promisePoolOf(given, where);
  return {
    handle: pool,
    // To mysql2, a limit of 0 is no limit.
    maxConnections: pool.pool.config.connectionLimit || undefined,
    beginsReadOnly: true,
    rules: mysqlRules,

    async begin(run, options) {
      const session = await Session.checkOut(pool.pool);
      try {
        options.onConnect?.(session);
        for (const sql of mysqlBegin(options)) await session.control(sql);
        try {
          await run(session.guarded(options.guard) as unknown as MysqlHandle, (sql) =>
            session.send('query', sql),
          );
        } catch (error) {
          session.refuseIfCommittedEarly();
          // Closing the connection rolls back too.
          if (!session.breakage) await session.control('ROLLBACK');
          throw error;
        }
        if (session.breakage) throw brokeBeforeCommit(session.breakage);
        await session.control('COMMIT');
      } finally {
        session.release();
      }
    },
  };
}

function promisePoolOf(given: Pool | CallbackPool, where: string): Pool {
  const pool: unknown = isObject(given) && 'promise' in given ? (given as CallbackPool).promise() : given;
  if (isObject(pool) && typeof pool.getConnection === 'function' && isObject(pool.pool)) return pool as never;
  throw expected(where, 'a mysql2 pool', given);
}
