import { within } from 'context-decorators';
import { kyselyDriver } from 'context-decorators/kysely';
import { Transactions } from 'context-decorators/transactions';
import { Kysely, PostgresDialect } from 'kysely';
import { Pool } from 'pg';
import { sharedDatabase } from '../../support/servers-shared.js';
import { mysql, postgresql } from '../../transactions/contract/index.js';
import { fail } from '../../transactions/support/fixture.js';
import { kyselyContract } from './contract.js';
import { isFullRun } from '../../support/size.js';

for (const name of isFullRun ? ['kysely', 'kysely-oldest'] : ['kysely']) {
  kyselyContract(name, postgresql);
  kyselyContract(name, mysql);
}

test('it takes a pool, and a function that builds on the pool that it is given', async () => {
  const pool = new Pool({ connectionString: (await sharedDatabase('postgres')).url });
  const onRealPool = () => new Kysely({ dialect: new PostgresDialect({ pool }) });
  expect(() => kyselyDriver(onRealPool() as never, onRealPool)).toThrow('a pg or mysql2 pool');
  expect(() => kyselyDriver(pool, {} as never)).toThrow('to be a function');
  expect(() => kyselyDriver(pool, () => ({}) as never)).toThrow('to return a Kysely');

  const db = new Transactions(kyselyDriver(pool, onRealPool));
  await expect(within(db.transaction(), fail)).rejects.toThrow('must be built on the pool that');
  await pool.end();
});
