import { expected } from '../../core/misuse.js';
import { checkType } from '../../core/options.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { isMysqlPool, promiseViewOf } from '../mysql/mysql-driver.js';
import { mysqlRouter } from '../mysql/routed-pool.js';
import { pgRouter } from '../postgres/routed-pool.js';
import { isDrizzle } from './drizzle.js';
import { isKysely } from './kysely.js';

/** Returns the driver for a Drizzle or Kysely that `make` builds on a view of a pg or mysql2 pool. */
export function driverBuilding<Handle>(
  library: 'Drizzle' | 'Kysely',
  pool: object,
  make: (view: never) => Handle,
): Driver<Handle> {
  const where = `${library.toLowerCase()}Driver`;
  const isMysql: boolean = isMysqlPool(pool);
  if (!isMysql && !(isObject(pool) && 'Client' in pool)) throw expected(where, 'a pg or mysql2 pool', pool);
  checkType(where, 'its second argument', make, 'function');
  const router = isMysql ? mysqlRouter(pool) : pgRouter(pool as never);
  // Drizzle takes mysql2's pool with promises, and Kysely the one with callbacks.
  const view =
    isMysql && library === 'Drizzle'
      ? promiseViewOf(pool as never)
      : router.viewOf(('pool' in pool ? pool.pool : pool) as object);
  const handle = make(view as never);
  if (!(library === 'Drizzle' ? isDrizzle : isKysely)(handle))
    throw expected(where, `its function to return a ${library}`, handle);
  router.adopt(handle);
  return router.driverOn(handle);
}
