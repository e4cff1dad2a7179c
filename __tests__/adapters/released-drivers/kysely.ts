import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import type { Driver } from 'context-decorators/transactions';
import { Kysely, PostgresDialect, type PostgresPool } from 'kysely';
import type { Pool } from 'pg';

export function kyselyDriver<Schema>(pool: Pool): Driver<Kysely<Schema>> {
  const pg = pgDriver(pool);
  const kyselyOn = (pool: PostgresPool) => new Kysely<Schema>({ dialect: new PostgresDialect({ pool }) });
  const asPool = (handle: PgHandle) =>
    ({ connect: () => ({ ...handle, release: () => {} }), end: () => {} }) as unknown as PostgresPool;
  return {
    ...pg,
    handle: kyselyOn(pool),
    begin: (run, options) => pg.begin((handle, execute) => run(kyselyOn(asPool(handle)), execute), options),
  };
}
