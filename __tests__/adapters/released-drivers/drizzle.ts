import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import type { Driver } from 'context-decorators/transactions';
import type { DrizzleConfig } from 'drizzle-orm';
import { drizzle, type NodePgClient, type NodePgDatabase } from 'drizzle-orm/node-postgres';
import type { Pool } from 'pg';

export function drizzleDriver<Schema extends Record<string, unknown>>(
  pool: Pool,
  config: DrizzleConfig<Schema> = {},
): Driver<NodePgDatabase<Schema>> {
  const pg = pgDriver(pool);
  const drizzleOn = (handle: PgHandle) => drizzle({ ...config, client: handle as NodePgClient });
  return {
    ...pg,
    handle: drizzleOn(pool),
    begin: (run, options) => pg.begin((handle, execute) => run(drizzleOn(handle), execute), options),
  };
}
