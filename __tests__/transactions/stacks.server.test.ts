import { within } from 'context-decorators';
import { mysqlDriver } from 'context-decorators/mysql';
import { pgDriver } from 'context-decorators/postgres';
import { transactional, Transactions, type TransactionOptions } from 'context-decorators/transactions';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { flush, gate } from '../support/gate.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { boom, fail, failureOf, ignore } from './support/fixture.js';
import { recording } from './support/recording.js';

/** Jest raises the limit, under which our own frames could crowd out the user's. */
const jestLimit = Error.stackTraceLimit;
beforeEach(() => void (Error.stackTraceLimit = 10));
afterEach(() => void (Error.stackTraceLimit = jestLimit));

function errorOf(db: Transactions, body: () => unknown, options: TransactionOptions = {}) {
  class Service {
    @transactional(() => db, options)
    async run() {
      await body();
    }
  }
  return failureOf(
    (async function usersCode() {
      await new Service().run();
    })(),
  );
}

const never = () => new Promise<never>(ignore);
const inner = (db: Transactions, body: () => unknown, propagation?: TransactionOptions['propagation']) =>
  within(db.transaction({ propagation }), async () => await body());

const cases: Record<string, () => Promise<Error>> = {
  'got no connection': () => errorOf(recording({ maxWaitMs: 1, begin: never }).db, ignore),
  'the pool is exhausted'() {
    const { db } = recording({ maxConnections: 1 });
    return errorOf(db, () => inner(db, ignore, 'new'));
  },
  'may or may not': () => errorOf(recording({ commit: fail }).db, ignore, { retries: 1 }),
  'after-commit hooks failed'() {
    const { db } = recording();
    return errorOf(db, () => db.afterCommit(fail));
  },
  'a call that joined it failed'() {
    const { db } = recording();
    return errorOf(db, () => void inner(db, () => (db.current(), flush().then(fail))).catch(ignore));
  },
  'nobody awaited'() {
    const { db } = recording({ maxWaitMs: 20 });
    return errorOf(db, () => void inner(db, () => (db.current(), never())));
  },
  'for a savepoint to close'() {
    const { db } = recording({ maxWaitMs: 20 });
    return errorOf(db, () => (void inner(db, never, 'savepoint'), db.current().send('waits')));
  },
  'outside a transaction': () => errorOf(recording().db, ignore, { propagation: 'mandatory' }),
  async 'outlived its transaction'() {
    const { db } = recording();
    const hasEnded = gate();
    let late!: Promise<Error>;
    await inner(db, () => ((late = hasEnded.then(() => errorOf(db, ignore))), fail())).catch(ignore);
    hasEnded.open();
    return late;
  },
};

test.each(Object.keys(cases))('the error "%s" has the caller in its stack', async (message) => {
  const error = await cases[message]();
  expect(error).not.toBe(boom);
  expect(error.message).toContain(message);
  expect(error.stack).toContain('usersCode');
});

const pools = {
  async pg() {
    const pool = new Pool({ connectionString: (await sharedDatabase('postgres')).url });
    return { pool, driver: pgDriver(pool) };
  },
  async mysql2() {
    const pool = createPool((await sharedDatabase('mysql')).url);
    return { pool, driver: mysqlDriver(pool) };
  },
};

test.each(['pg', 'mysql2'] as const)('a failed query on %s has its sender in its stack', async (name) => {
  const { pool, driver } = await pools[name]();
  const db = new Transactions<{ query(sql: string): Promise<unknown> }>(driver);
  async function sendsQuery() {
    await db.current().query('SELECT nonsense');
  }
  const alone = await errorOf(db, sendsQuery);
  const queued = await errorOf(db, () => (void db.current().query('SELECT 1'), sendsQuery()));
  await pool.end();
  expect([alone.stack, queued.stack]).toEqual(Array(2).fill(expect.stringContaining('sendsQuery')));
});
