/** Libraries that are joined to a `Transactions` once it exists. The driver for postgres.js has no plain handle. */
import { within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { sandbox } from 'context-decorators/testing';
import { Transactions, type Driver } from 'context-decorators/transactions';
import { Pool } from 'pg';
import { QueryTypes, Sequelize } from 'sequelize';
import { joinSql, postgresJsDriver } from '../../../examples/drivers/postgres-js.js';
import { afterThisTest } from '../../support/servers-cleanup.js';
import { postgresql, type Observer } from '../../transactions/support/databases.js';
import { boom, fail, type Row } from '../../transactions/support/fixture.js';

let database: Observer;
beforeAll(async () => void (database = await postgresql.open()), 180_000);
afterAll(() => database.close());

async function runsTwoTests<Handle>(
  driver: Driver<Handle>,
  join: (db: Transactions<Handle>) => (sql: string) => Promise<Row[]>,
) {
  const box = sandbox(driver);
  const db = new Transactions(box.driver);
  const query = join(db);
  const write = (id: string) => query(`INSERT INTO notes VALUES ('${id}')`);
  afterThisTest(box.rollback);

  expect(await query('SELECT id FROM notes')).toEqual([]);
  for (let round = 0; round < 2; round++) {
    await box.start();
    await write('a');
    await expect(write('a')).rejects.toBeDefined();
    await expect(within(db.transaction(), () => write('undone').then(fail))).rejects.toBe(boom);
    await within(db.transaction(), () => write('b'));
    expect(await query('SELECT id FROM notes ORDER BY id')).toEqual([{ id: 'a' }, { id: 'b' }]);
    await box.rollback();
    await expect(write('late')).rejects.toThrow('came after rollback()');
  }
  expect(await database.observe('SELECT id FROM notes')).toEqual([]);
}

test('Sequelize', async () => {
  const pool = new Pool({ connectionString: database.url });
  afterThisTest(() => pool.end());
  await runsTwoTests(pgDriver(pool), (db) => {
    const sequelize = db.adopt(new Sequelize(database.url, { logging: false }));
    return (sql) => sequelize.query<Row>(sql, { type: QueryTypes.SELECT });
  });
});

test('postgres.js', async () => {
  const { default: postgres } = await import('postgres');
  const pool = postgres(database.url);
  afterThisTest(() => pool.end({ timeout: 0 }));
  await runsTwoTests(postgresJsDriver(pool), (db) => {
    const sql = joinSql(db, pool);
    return async (text) => [...(await sql.unsafe<Row[]>(text))];
  });
});
