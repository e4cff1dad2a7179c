import type { Driver } from '../../transactions/driver.js';
import { driverBuilding } from '../adopt/build.js';

/**
 * The driver for Drizzle on a pg or mysql2 pool. Its handle is the database that `make` builds on the client that
 * it is given. Each query of that runs in the transaction that is current when the query is executed.
 *
 * @example
 * import { drizzle } from 'drizzle-orm/node-postgres';
 * import { Pool } from 'pg';
 * const db = new Transactions(drizzleDriver(new Pool(), (client) => drizzle({ client })));
 */
export function drizzleDriver<
  Pool extends { connect: unknown } | { getConnection: unknown },
  Handle extends { transaction: unknown; select: unknown },
>(
  pool: Pool,
  make: (client: Pool extends { promise(): infer WithPromises } ? WithPromises : Pool) => Handle,
): Driver<Handle> {
  return driverBuilding('Drizzle', pool, make);
}
