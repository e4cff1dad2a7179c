import { within } from 'context-decorators';
import { kyselyDriver } from 'context-decorators/kysely';
import { Transactions } from 'context-decorators/transactions';
import { Kysely, PostgresDialect, sql } from 'kysely';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { sharedDatabase } from '../../support/servers-shared.js';
import { mysql, postgresql } from '../../transactions/contract/index.js';
import { kyselyContract } from './contract.js';
import { isFullRun } from '../../support/size.js';

kyselyContract('kysely-newest', postgresql);
kyselyContract('kysely', mysql);
if (isFullRun) {
  kyselyContract('kysely-newest', mysql);
  kyselyContract('kysely', postgresql);
  for (const database of [postgresql, mysql]) kyselyContract('kysely-oldest', database);
}

test("the pool that its function gets has the type that Kysely 0.29's dialects ask for", async () => {
  const { Kysely, MysqlDialect, PostgresDialect } = await import('kysely-newest');
  const drivers = [
    kyselyDriver(new Pool(), (pool) => new Kysely({ dialect: new PostgresDialect({ pool }) })),
    kyselyDriver(createPool({}), (pool) => new Kysely({ dialect: new MysqlDialect({ pool }) })),
  ];
  for (const { handle } of drivers) expect(handle).toBeInstanceOf(Kysely);
});

test('it takes a pool, and a function that builds a Kysely on that', async () => {
  const { url: connectionString } = await sharedDatabase('postgres');
  const [pool, other] = [new Pool({ connectionString }), new Pool({ connectionString })];
  const onOtherPool = () => new Kysely({ dialect: new PostgresDialect({ pool: other }) });
  expect(() => kyselyDriver(onOtherPool() as never, onOtherPool)).toThrow('a pg or mysql2 pool');
  expect(() => kyselyDriver(pool, {} as never)).toThrow('to be a function');
  expect(() => kyselyDriver(pool, () => ({}) as never)).toThrow(
    'kyselyDriver: expected its function to return',
  );

  const db = new Transactions(kyselyDriver(pool, onOtherPool));
  const select = () => sql`SELECT 1`.execute(db.current());
  await expect(within(db.transaction(), select)).rejects.toThrow("isn't built on the driver's pool");
  await expect(db.current().transaction().execute(select)).rejects.toThrow(
    "isn't built on the driver's pool",
  );
  await Promise.all([pool.end(), other.end()]);
});
