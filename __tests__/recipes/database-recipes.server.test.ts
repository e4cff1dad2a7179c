import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { detached, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { Pool, type PoolConfig } from 'pg';
import { orderFinder } from '../../examples/recipes/data-loader.js';
import * as graphileWorker from '../../examples/recipes/outbox-graphile-worker.js';
import * as pgBoss from '../../examples/recipes/outbox-pg-boss.js';
import { exportOrders } from '../../examples/recipes/streamed-export.js';
import { POLICY, tenantsOn } from '../../examples/recipes/tenant-rows.js';
import { gate } from '../support/gate.js';
import { runScript } from '../support/scripts.js';
import { afterThisTest } from '../support/servers-cleanup.js';
import { sized } from '../support/size.js';
import { postgresql, type Observer } from '../transactions/support/databases.js';
import { boom, fail } from '../transactions/support/fixture.js';

let database: Observer;
beforeAll(async () => void (database = await postgresql.open()), 180_000);
beforeEach(() => database.observe('DROP TABLE IF EXISTS orders; CREATE TABLE orders (id text PRIMARY KEY)'));
afterAll(() => database.close());

function newPool(config: PoolConfig = {}) {
  const pool = new Pool({ connectionString: database.url, ...config });
  afterThisTest(() => pool.end());
  return pool;
}

describe.each([
  ['pg-boss', pgBoss, 'pgboss.job'],
  ['graphile-worker', graphileWorker, 'graphile_worker.jobs'],
])('an outbox with %s', (library, { openShop }, jobs) => {
  const counts = () =>
    database.observe(
      `SELECT (SELECT count(*) FROM orders)::int AS orders, count(*)::int AS jobs FROM ${jobs}`,
    );

  test('a rollback takes the job with it', async () => {
    const { db, placeOrder, close } = await openShop(newPool());
    afterThisTest(close);
    await expect(within(db.transaction(), () => placeOrder('a').then(fail))).rejects.toBe(boom);
    expect(await counts()).toEqual([{ orders: 0, jobs: 0 }]);
  });

  test('the job runs although its process was killed just after the commit', async () => {
    const crash = runScript(join(__dirname, 'fixtures/crash-after-commit.ts'), {
      args: [library, database.url],
    });
    await expect(crash).rejects.toMatchObject({ signal: 'SIGKILL', killed: false });
    expect(await counts()).toEqual([{ orders: 1, jobs: 1 }]);

    const { sendReceipts, close } = await openShop(newPool());
    afterThisTest(close);
    const sent = gate<string>();
    const worker = await sendReceipts(async (id) => sent.open(id));
    if (typeof worker === 'object') afterThisTest(() => worker.stop());
    expect(await sent).toBe('a');
  });
});

test("row-level security shows a tenant its own rows, and other code nobody's", async () => {
  // Roles belong to the whole server, and a superuser passes every policy.
  const role = `tenant_${randomUUID().slice(0, 8)}`;
  await database.observe(`CREATE TABLE invoices (tenant text); INSERT INTO invoices VALUES ('ann'), ('bob');
    ${POLICY}; CREATE ROLE ${role}; GRANT ALL ON invoices TO ${role}`);
  const pool = newPool({ options: `-c role=${role}`, max: 3 });
  const { db, asTenant } = tenantsOn(pool);
  const seen = async () =>
    (await pool.query<{ tenant: string }>('SELECT * FROM invoices')).rows.map((row) => row.tenant);

  const names = ['ann', 'bob', 'ann', 'bob', 'ann', 'bob'];
  expect(await Promise.all(names.map((name) => asTenant(name, seen)))).toEqual(names.map((name) => [name]));
  const nested = asTenant('ann', async () => [
    await asTenant('bob', seen),
    await seen(),
    await detached(seen),
  ]);
  expect(await nested).toEqual([['bob'], ['ann'], []]);
  expect([await asTenant("' OR true --", seen), await seen()]).toEqual([[], []]);
  await expect(asTenant('ann', () => pool.query("INSERT INTO invoices VALUES ('bob')"))).rejects.toThrow(
    'row-level',
  );
  await expect(within(db.transaction(), seen)).rejects.toThrow('"tenant" has no value');
});

test('a DataLoader batches within a transaction, and never across one', async () => {
  const pool = newPool();
  const db = new Transactions(pgDriver(pool));
  const find = orderFinder(db);
  const call = within(db.transaction(), async (handle) => {
    expect(await find('a')).toBeUndefined();
    await pool.query("INSERT INTO orders VALUES ('a'), ('b')");
    const query = jest.spyOn(handle, 'query');
    const found = await Promise.all([find('a'), detached(() => find('a')), find('b')]);
    expect([found, query.mock.calls.length]).toEqual([[{ id: 'a' }, undefined, { id: 'b' }], 1]);
    fail();
  });
  await expect(call).rejects.toBe(boom);
});

describe('a streamed export', () => {
  const count = sized(1000, 200_000);
  beforeEach(() => database.observe(`INSERT INTO orders SELECT generate_series(1, ${count})`));

  test('it has the rows of one moment', async () => {
    const lines: string[] = [];
    const destination = new Writable({
      highWaterMark: 1,
      write(line: Buffer, _encoding, done) {
        if (lines.push(String(line)) > 1) done();
        else database.observe('DELETE FROM orders').then(() => done(), done);
      },
    });
    await exportOrders(new Transactions(pgDriver(newPool())), destination);
    expect([lines[0], lines[1], lines.length]).toEqual([`{"count":"${count}"}\n`, '{"id":"1"}\n', count + 1]);
  });

  test('a destination that fails ends it, and frees its connection', async () => {
    const pool = newPool();
    let written = 0;
    const destination = new Writable({
      write: (_line, _encoding, done) => done(++written > 150 ? boom : null),
    });
    await expect(exportOrders(new Transactions(pgDriver(pool)), destination)).rejects.toBe(boom);
    expect([pool.idleCount, pool.totalCount, await database.isIdle()]).toEqual([1, 1, true]);
  });
});
