/** What is mysql2's own in a routed pool. The cases for any pool are in ../pool. */
import { once } from 'node:events';
import { ContextVar, within } from 'context-decorators';
import { mysqlDriver } from 'context-decorators/mysql';
import { Transactions } from 'context-decorators/transactions';
import * as latest from 'mysql2';
import { withHandle } from '../../transactions/support/with-handle.js';
import { gate } from '../../support/gate.js';
import { eventually } from '../../support/servers.js';
import { isFullRun, sized } from '../../support/size.js';
import {
  contractOf,
  type Contract,
  type Fixture,
  type Subject,
} from '../../transactions/contract/harness.js';
import { failedStatements } from '../../transactions/contract/failed-statements.js';
import { driverContract } from '../../transactions/contract/index.js';
import { outcomes } from '../../transactions/contract/outcomes.js';
import { savepoints } from '../../transactions/contract/savepoints.js';
import { mariadb, mysql, type TestDatabase } from '../../transactions/support/databases.js';
import { boom, codesOf, fail, ignore, type Row } from '../../transactions/support/fixture.js';
import { isMysqlPoolIdle } from '../pools.js';

const oldest = jest.requireActual<typeof latest>('mysql2-oldest');
const INSERT = 'INSERT INTO notes VALUES (?)';
const DIGITS = `(${Array.from({ length: 10 }, (_, n) => `SELECT ${n} AS n`).join(' UNION ALL ')})`;
/** Selects `10 ** digits` rows. */
const many = (digits: number, columns = "REPEAT('x', 100) AS text") =>
  `SELECT ${columns} FROM ${Array.from({ length: digits }, (_, at) => `${DIGITS} AS d${at}`).join(', ')}`;

function barePool(database: TestDatabase, library: typeof latest): Subject<unknown> {
  return {
    database,
    isOnBarePool: true,
    connect(uri, connectionLimit) {
      const pool = library.createPool({ uri, connectionLimit });
      return {
        driver: withHandle(mysqlDriver(pool), pool),
        insert: (_pool, id) => pool.promise().execute(INSERT, [id]),
        query: async (_pool, sql) => (await pool.promise().query(sql))[0] as Row[],
        isIdle: () => isMysqlPoolIdle(pool),
        close: () => pool.promise().end().catch(ignore),
      };
    },
  };
}

const poolOf = ({ library }: Fixture) => library.driver.handle as latest.Pool;
const answerOf = <T>(start: (done: (error: unknown, result: T) => void) => unknown) =>
  new Promise<T>((resolve, reject) => start((error, result) => (error ? reject(error) : resolve(result))));
const borrow = (pool: latest.Pool) => answerOf<latest.PoolConnection>((done) => pool.getConnection(done));

describe.each(Object.entries({ mysql2: latest, 'the oldest mysql2': oldest }))('%s', (_name, library) => {
  const contract = contractOf(barePool(mysql, library));
  describe('inside a transaction', () => inside(contract, library));
  describe('a stream', () => streams(contract));
  describe('outside a transaction', () => outside(contract, library));
});

if (isFullRun) driverContract('a bare pool on MariaDB', barePool(mariadb, latest), streams);
else {
  describe('a bare pool on MariaDB', () => {
    const contract = contractOf(barePool(mariadb, latest));
    for (const cases of [outcomes, failedStatements, savepoints, streams]) cases(contract);
  });
}

function inside({ scenario }: Contract, library: typeof latest) {
  scenario('each form of query joins, and its callback runs in the transaction', async (fixture) => {
    const { db, tx, rows } = fixture;
    const pool = poolOf(fixture);
    const isInside: boolean[] = [];
    const writeAll = async () => {
      const lent = await borrow(pool);
      const prepared = await answerOf<latest.PrepareStatementInfo>((done) => lent.prepare(INSERT, done));
      const { createQuery } = library as unknown as { createQuery: (...args: unknown[]) => never };
      const forms: ((id: string, done: (error: unknown) => void) => unknown)[] = [
        (id, done) => pool.query(INSERT, [id], done),
        (id, done) => pool.query({ sql: INSERT, values: [id] }, done),
        (id, done) => pool.execute(INSERT, [id], done),
        (id, done) => pool.query(INSERT, [id]).on('end', () => done(null)),
        (id, done) => lent.query(`INSERT INTO notes VALUES (${lent.escape(id)})`, done),
        (id, done) => lent.execute({ sql: INSERT }, [id], done),
        (id, done) => lent.query(createQuery(INSERT, [id], done, {})),
        (id, done) => prepared.execute([id], done),
        (id, done) => lent.beginTransaction(() => lent.query(INSERT, [id], () => lent.commit(done))),
      ];
      for (const [id, form] of forms.entries()) {
        await answerOf((done) => form(String(id), (error) => done(error, isInside.push(db.isActive))));
      }
      await lent.promise().ping();
      pool.releaseConnection(lent);
    };
    await expect(tx(() => writeAll().then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual([]);
    await tx(writeAll);
    expect([await rows(), isInside]).toEqual(['012345678'.split(''), Array(18).fill(true)]);
  });

  scenario("a borrower can't end, replace or reset the transaction's connection", async (fixture) => {
    const { tx, write, rows } = fixture;
    await tx(async () => {
      const lent = await borrow(poolOf(fixture));
      await expect(lent.promise().changeUser({ database: 'mysql' })).rejects.toThrow('detached()');
      await lent.promise().query('SET @total = 1');
      await expect(lent.promise().query('SET @total = 1, @@time_zone = "+01:00"')).rejects.toThrow(
        'detached()',
      );
      lent.destroy();
      await write('kept');
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario('a second release throws, but not one that follows destroy', async (fixture) => {
    const { tx, write, rows } = fixture;
    const pool = poolOf(fixture);
    await tx(async () => {
      const [released, destroyed] = [await borrow(pool), await borrow(pool)];
      released.release();
      expect(() => released.release()).toThrow('already been released');
      expect(() => pool.releaseConnection(released)).toThrow('already been released');
      destroyed.destroy();
      destroyed.release();
      await write('kept');
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario(
    'a connection that is older than the driver is refused, also its prepared statement',
    async (fixture) => {
      const pool = library.createPool({ uri: fixture.observer.url });
      const older = await pool.promise().getConnection();
      const prepared = await older.prepare(INSERT);
      await within(new Transactions(mysqlDriver(pool)).transaction(), async () => {
        await expect(older.execute(INSERT, ['a'])).rejects.toThrow('taken outside the transaction');
        await expect(prepared.execute(['b'])).rejects.toThrow('taken outside the transaction');
      }).finally(() => pool.promise().end());
      expect(await fixture.rows()).toEqual([]);
    },
  );

  scenario(
    "a waiter for a connection doesn't join the transaction that closes one",
    async (fixture) => {
      const { tx, rows } = fixture;
      const pool = poolOf(fixture);
      const [older, hasBegun, isWaiting] = [await borrow(pool), gate(), gate()];
      const written = hasBegun.then(() => (isWaiting.open(), fixture.write('outside')));
      const call = tx(async () => {
        hasBegun.open();
        await isWaiting.then(() => new Promise(setImmediate));
        older.destroy();
        await written.then(fail);
      });
      await expect(call).rejects.toBe(boom);
      expect(await rows()).toEqual(['outside']);
    },
    { poolSize: 2 },
  );

  scenario(
    "a 'suspend' call that waits for a row of its caller fails with a DeadlockError",
    async ({ tx, add, balances }) => {
      const call = tx(() => add('a', 1).then(() => tx(() => add('a', 1), { propagation: 'suspend' })));
      expect(await codesOf(call)).toEqual(['ERR_DEADLOCK']);
      expect((await balances()).a).toBe(1000);
    },
    { maxWaitMs: 400 },
  );
}

function streams({ scenario }: Contract) {
  scenario(
    'sees the transaction, and lets statements and savepoints run between two reads',
    async (fixture) => {
      const { tx, savepoint, write, rows } = fixture;
      const count = await tx(async () => {
        await write('own');
        let read = 0;
        for await (const row of poolOf(fixture)
          .query(`${many(3, 'id')}, notes`)
          .stream()) {
          expect(row).toEqual({ id: 'own' });
          if (++read === 1) await savepoint(() => write('in a savepoint'));
          if (read === 500) await write('between');
        }
        return read;
      });
      expect([count, await rows()]).toEqual([1000, ['between', 'in a savepoint', 'own']]);
    },
  );

  scenario('reads only a little ahead of its consumer', async (fixture) => {
    const digits = sized(4, 6);
    let [read, mostAhead] = [0, 0];
    await fixture.tx(async () => {
      const stream = poolOf(fixture).query(many(digits)).stream();
      for await (const row of stream) {
        if (read === 0) expect(row).toHaveProperty('text');
        if (read++ % 1000 === 0) await new Promise(setImmediate);
        mostAhead = Math.max(mostAhead, stream.readableLength);
      }
    });
    expect([read, mostAhead <= 16]).toEqual([10 ** digits, true]);
  });

  scenario('that is left or forgotten lets the transaction end', async (fixture) => {
    const { tx, write, rows } = fixture;
    const open = () => poolOf(fixture).query(many(3)).stream();
    await tx(async () => {
      for await (const row of open()) if (row) break;
      await poolOf(fixture).query('DO 1').stream({ highWaterMark: 1 }).toArray();
      await write('after a break');
      await once(open(), 'readable');
    });
    await expect(tx(() => once(open(), 'readable').then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['after a break']);
  });

  scenario(
    'that fails at once is a failed statement, and after a pause lets nothing commit',
    async (fixture) => {
      const { tx, write, rows } = fixture;
      const open = (sql: string) => poolOf(fixture).query(sql).stream();
      await tx(async () => {
        expect(await codesOf(open('SELECT * FROM missing').toArray())).toEqual(['ER_NO_SUCH_TABLE']);
        await write('kept');
      });
      const lastRowFails = many(3, 'IF(d0.n + d1.n + d2.n = 27, (SELECT d0.n UNION ALL SELECT 2), 1)');
      const call = tx(async () => {
        await write('undone');
        const stream = open(lastRowFails);
        await once(stream, 'readable');
        expect(await codesOf(stream.toArray())).toEqual(['ER_SUBQUERY_NO_1_ROW']);
      });
      expect(await codesOf(call)).toEqual(['ERR_TRANSACTION_ROLLED_BACK', 'ER_SUBQUERY_NO_1_ROW']);
      expect(await rows()).toEqual(['kept']);
    },
  );

  scenario(
    'fails when its connection breaks',
    async (fixture) => {
      const call = fixture.tx(async () => {
        const stream = poolOf(fixture).query('SELECT SLEEP(5)').stream();
        fixture.network.cutWhen(() => 'request');
        await stream.toArray();
      });
      expect(await codesOf(call)).toContain('PROTOCOL_CONNECTION_LOST');
    },
    { poolSize: 1 },
  );
}

function outside({ scenario }: Contract, library: typeof latest) {
  scenario('a routed pool does what a plain one does', async ({ observer }) => {
    async function logOf(prepare: (pool: latest.Pool) => unknown) {
      const pool = library.createPool({ uri: observer.url, connectionLimit: 1, queueLimit: 1 });
      prepare(pool);
      const log: unknown[] = [];
      for (const event of ['connection', 'acquire', 'enqueue', 'release'])
        pool.on(event, () => log.push(event));
      const note = (pending: Promise<unknown>) =>
        pending.then(
          (result) => log.push(result),
          (error: unknown) => log.push((error as Error).message),
        );
      const taken = await borrow(pool);
      const queued = ['SELECT 1 AS n', 'SELECT 2 AS n'].map((sql) =>
        note(answerOf((done) => pool.query(sql, done))),
      );
      await queued[1];
      for (const sql of ['BEGIN', 'SET @@time_zone = "+00:00"', 'COMMIT']) await taken.promise().query(sql);
      taken.release();
      await queued[0];
      await note(answerOf((done) => pool.execute('SELECT nothing', done)));
      await note(once(pool.query('SELECT 3 AS n').stream(), 'data'));
      await eventually(() => isMysqlPoolIdle(pool));
      log.push((await borrow(pool)) === taken);
      await pool.promise().end();
      await note(borrow(pool));
      return log;
    }
    const plain = await logOf(ignore);
    expect(plain).toEqual(
      expect.arrayContaining(['enqueue', 'Queue limit reached.', [{ n: 3 }], 'Pool is closed.']),
    );
    expect(await logOf(mysqlDriver)).toEqual(plain);
  });

  scenario(
    "a stream's events run in its sender's context, and a connection's own in none",
    async (fixture) => {
      const { tx, independent, write, rows } = fixture;
      const pool = poolOf(fixture);
      const user = new ContextVar<string>('user');
      const seen: string[] = [];
      for (const event of ['connection', 'release'])
        pool.on(event, () => seen.push(`${event}: ${user.peek() ?? 'nobody'}`));
      const [isOpen, isDone] = [gate(), gate()];
      const opener = within(user.provide('ann'), () =>
        tx(() =>
          independent(ignore)
            .then(() => (isOpen.open(), isDone))
            .then(fail),
        ),
      );
      await isOpen;
      await within(
        user.provide('bob'),
        () =>
          new Promise((resolve) =>
            pool
              .query('SELECT 1')
              .stream()
              .on('data', () => resolve(write(user.get()))),
          ),
      );
      isDone.open();
      await expect(opener).rejects.toBe(boom);
      expect(await rows()).toEqual(['bob']);
      expect(new Set(seen)).toEqual(new Set(['connection: nobody', 'release: nobody']));
    },
    { poolSize: 2 },
  );
}

test('a pool that lacks an unpublished member is refused', () => {
  const pool = Object.assign(latest.createPool({}), { _allConnections: undefined });
  expect(() => mysqlDriver(pool)).toThrow('this version of mysql2 has no _allConnections');
});
