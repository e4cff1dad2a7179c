import type { Driver } from '../../transactions/driver.js';
import { driverBuilding } from '../adopt/build.js';

/**
 * The driver for Kysely on a pg or mysql2 pool. Its handle is the `Kysely` that `make` builds on the pool that it
 * is given. Each query of that runs in the transaction that is current when the query is executed.
 *
 * @example
 * import { Kysely, PostgresDialect } from 'kysely';
 * import { Pool } from 'pg';
 * type Tables = { accounts: { id: string; cents: number } };
 * const db = new Transactions(
 *   kyselyDriver(new Pool(), (pool) => new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) })),
 * );
 */
export function kyselyDriver<
  Pool extends { connect: unknown; end: unknown } | { getConnection: unknown; end: unknown },
  Handle extends { transaction: unknown; selectFrom: unknown },
>(
  pool: Pool,
  make: (pool: Pool extends { pool: infer WithCallbacks } ? WithCallbacks : Pool) => Handle,
): Driver<Handle> {
  return driverBuilding('Kysely', pool, make);
}
