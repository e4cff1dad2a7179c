/** Where transactions meet each other, locks and a bad network, on real servers. */
import { abortOn, lock, Mutex, within } from 'context-decorators';
import { mongoDriver } from 'context-decorators/mongodb';
import { mysqlDriver } from 'context-decorators/mysql';
import { pgDriver } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { mayHaveCommitted, Transactions, type Driver } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { MongoClient } from 'mongodb';
import { createPool } from 'mysql2/promise';
import { setTimeout as sleep } from 'node:timers/promises';
import { Pool } from 'pg';
import { gate } from '../support/gate.js';
import { eventually, startPgBouncer, startRedis } from '../support/servers.js';
import { isFullRun } from '../support/size.js';
import {
  mariadb,
  mongodb,
  mysql,
  postgresql,
  type Observer,
  type TestDatabase,
} from './support/databases.js';
import { boom, fail, failureOf, ignore, type Options, type Row } from './support/fixture.js';
import { COMMIT, startNetwork } from './support/network.js';

interface Sql {
  query(sql: string): Promise<unknown>;
}

const DATABASES = { postgresql, mysql, ...(isFullRun && { mariadb }) };
const hold = <R>(key: string, body: () => Promise<R>) => within(lock(key), body);
const MAX_WAIT_MS = 600;
/** The code of PostgreSQL's request to cancel, as it is on the wire. */
const PG_CANCEL = '\x04\xd2\x16\x2e';

/** The code of each call's error, or 'done', in alphabetical order. */
async function outcomesOf(calls: PromiseLike<unknown>[]) {
  const results = await Promise.allSettled(calls);
  return results.map((each) => (each.status === 'rejected' ? (each.reason as Row).code : 'done')).sort();
}

function useDatabase(database: TestDatabase) {
  let observer: Observer;
  beforeAll(async () => void (observer = await database.open()), 180_000);
  beforeEach(() => observer.reset());
  afterAll(() => observer.close());
  return () => observer;
}

async function connect(observer: Observer, maxWaitMs = 10_000) {
  const network = await startNetwork({ url: observer.url, port: observer.port as number });
  const pool = observer.url.startsWith('postgres')
    ? new Pool({ connectionString: network.url }).on('error', ignore)
    : createPool(network.url);
  const driver = (pool instanceof Pool ? pgDriver(pool) : mysqlDriver(pool)) as Driver<Sql>;
  const db = new Transactions(driver, { maxWaitMs });
  const query = async (sql: string) => {
    const answer = await db.current().query(sql);
    return (Array.isArray(answer) ? answer[0] : (answer as { rows: unknown }).rows) as Row[];
  };
  const read = async (suffix = '') =>
    Number((await query(`SELECT cents FROM accounts WHERE id = 'a' ${suffix}`))[0].cents);
  return {
    ...{ network, driver, db, query, read },
    tx: <R>(body: () => Promise<R>, options?: Options) => within(db.transaction({ ...options }), body),
    add: (id: string, cents: number) =>
      query(`UPDATE accounts SET cents = cents + ${cents} WHERE id = '${id}'`),
    increment: async (suffix?: string) =>
      query(`UPDATE accounts SET cents = ${(await read(suffix)) + 1} WHERE id = 'a'`),
    saved: async (id = 'a') =>
      Number((await observer.observe(`SELECT cents FROM accounts WHERE id = '${id}'`))[0].cents),
    async close() {
      await eventually(() => observer.isIdle(), 5000).finally(() =>
        pool.end().finally(() => network.close()),
      );
    },
  };
}

describe.each(Object.entries(DATABASES))('%s', (name, database) => {
  const observer = useDatabase(database);
  const isPostgres = name === 'postgresql';
  type Client = Awaited<ReturnType<typeof connect>>;
  const using = async (body: (client: Client) => Promise<void>, maxWaitMs?: number) => {
    const client = await connect(observer(), maxWaitMs);
    await body(client).finally(() => client.close());
  };
  const scenario = (title: string, body: (client: Client) => Promise<void>, maxWaitMs?: number) =>
    test(title, () => using(body, maxWaitMs));
  /** For a slow case that runs the same code on each database. */
  const sharedScenario: typeof scenario = isPostgres || isFullRun ? scenario : ignore;

  describe('a statement that waits for a row', () => {
    for (const propagation of ['new', 'suspend'] as const) {
      scenario(
        `of the call around its '${propagation}' fails, and never commits`,
        async ({ tx, add, saved }) => {
          await tx(async () => {
            await add('a', 1);
            await expect(tx(() => add('a', 10), { propagation })).rejects.toMatchObject({
              code: 'ERR_DEADLOCK',
            });
            await add('a', 100);
          });
          await add('a', 1000);
          expect(await saved()).toBe(2101);
        },
        MAX_WAIT_MS,
      );
    }

    sharedScenario(
      "of a transaction whose 'new' call waits for its caller's row fails, and the other goes on",
      async ({ tx, add, saved }) => {
        const hasRow = { a: gate(), b: gate() };
        const cross = (own: 'a' | 'b', other: 'a' | 'b') =>
          tx(async () => {
            await add(own, 1).then(() => (hasRow[own].open(), hasRow[other]));
            await tx(() => add(other, 1), { propagation: 'new' });
          });
        expect(await outcomesOf([cross('a', 'b'), cross('b', 'a')])).toEqual(['ERR_DEADLOCK', 'done']);
        expect([await saved('a'), await saved('b')]).toEqual([1001, 1001]);
      },
      MAX_WAIT_MS,
    );

    sharedScenario(
      'in a cycle of two rows and two locks fails, and the others go on',
      async ({ tx, add, saved }) => {
        const hasRow = { a: gate(), b: gate() };
        const holders = (['a', 'b'] as const).map((id) => hold(id, () => hasRow[id].then(() => add(id, 10))));
        const waiter = (row: 'a' | 'b', key: string) =>
          tx(() => add(row, 1).then(() => (hasRow[row].open(), hold(key, async () => {}))));
        const outcomes = await outcomesOf([...holders, waiter('a', 'b'), waiter('b', 'a')]);
        expect(outcomes).toEqual(['ERR_DEADLOCK', 'done', 'done', 'done']);
        expect((await saved('a')) + (await saved('b'))).toBe(2012);
      },
      MAX_WAIT_MS,
    );

    scenario(
      'of a stranger who waits for the call around it fails too',
      async ({ tx, add, saved }) => {
        const [hasOuterRow, hasStrangerRow] = [gate(), gate()];
        const stranger = hasOuterRow.then(() =>
          tx(() => add('b', 1).then(() => (hasStrangerRow.open(), add('a', 1)))),
        );
        const outer = tx(async () => {
          await add('a', 10).then(() => (hasOuterRow.open(), hasStrangerRow));
          await tx(() => add('b', 10), { propagation: 'new' });
        });
        await expect(outer).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
        await stranger;
        expect([await saved('a'), await saved('b')]).toEqual([1001, 1001]);
      },
      MAX_WAIT_MS,
    );

    if (isPostgres) {
      scenario(
        "at COMMIT, for a deferred constraint, is cancelled in a 'new' call",
        async ({ tx, query }) => {
          const insert = () => query('INSERT INTO deferred VALUES (7)');
          const call = tx(() => insert().then(() => tx(insert, { propagation: 'new' })));
          await expect(call).rejects.toMatchObject({ cause: { code: 'ERR_COMMIT_UNKNOWN' } });
          await eventually(() => observer().isIdle());
          expect(await query('SELECT id FROM deferred')).toEqual([]);
        },
        MAX_WAIT_MS,
      );
    }

    scenario(
      'and gets it while its request to cancel is on the way leaves the next statement alone',
      async ({ network, tx, add, query }) => {
        const [isCancelling, arrives] = [gate(), gate()];
        network.delayWhen((request) => {
          if (request.includes(isPostgres ? PG_CANCEL : 'KILL QUERY')) return (isCancelling.open(), arrives);
        });
        const write = isPostgres ? () => query('INSERT INTO deferred VALUES (7)') : () => add('a', 1);
        let inner!: Promise<unknown>;
        const outer = tx(async () => {
          await write();
          // On PostgreSQL it is the COMMIT that waits.
          inner = tx(write, { propagation: isPostgres ? 'new' : 'suspend' });
          await isCancelling.then(fail);
        });
        await failureOf(outer);
        const saved = isPostgres ? 'SELECT 1 FROM deferred' : 'SELECT 1 FROM accounts WHERE cents = 1001';
        await eventually(async () => (await observer().observe(saved)).length > 0);
        // One of the two gets the connection of the inner call, if the pool has that back.
        const slow = () => query(`SELECT ${isPostgres ? 'pg_' : ''}sleep(0.3) AS interrupted`);
        const next = Promise.all([slow(), slow()]);
        await observer()
          .observe(`SELECT ${isPostgres ? 'pg_' : ''}sleep(0.05)`)
          .finally(arrives.open);
        const [answers] = await Promise.all([next, inner]);
        expect(answers.flat().map(({ interrupted }) => Boolean(interrupted))).toEqual([false, false]);
      },
      MAX_WAIT_MS,
    );

    sharedScenario(
      "in a savepoint's after-rollback hook goes on waiting, since the transaction ends without it",
      async (client) => {
        const { db, tx, add, saved } = client;
        await tx(async () => {
          await add('a', 1);
          await failureOf(
            tx(async () => (db.afterRollback(() => add('a', 10)), fail()), { propagation: 'savepoint' }),
          );
          await sleep(0.5 * MAX_WAIT_MS);
        });
        expect(await saved()).toBe(1011);
      },
      MAX_WAIT_MS,
    );

    for (const holder of ['lock outside', 'lock inside', 'no transaction'] as const) {
      sharedScenario(
        `of a transaction that waits for its lock fails: ${holder}`,
        async ({ tx, add, saved }) => {
          const [hasRow, hasKey] = [gate(), gate()];
          const write = async () => (hasKey.open(), await hasRow, add('a', 10));
          const holders = {
            'lock outside': () => hold('k', () => tx(write)),
            'lock inside': () => tx(() => hold('k', () => add('b', 10)).then(write)),
            'no transaction': () => hold('k', write),
          };
          const waiter = tx(async () => {
            await add('a', 1).then(() => (hasRow.open(), hasKey));
            await hold('k', () => add('b', 1));
          });
          await expect(holders[holder]()).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
          await waiter;
          expect([await saved('a'), await saved('b')]).toEqual([1001, 1001]);
        },
        MAX_WAIT_MS,
      );
    }

    scenario(
      'of a slow stranger goes on waiting, as does one who waits for the call around it',
      async (client) => {
        const { tx, add, saved } = client;
        const [hasOuterRow, hasSlowRow] = [gate(), gate()];
        const slow = tx(() => add('b', 1).then(() => (hasSlowRow.open(), sleep(1.1 * MAX_WAIT_MS))));
        const waiting = hasOuterRow.then(() => tx(() => add('a', 1)));
        await tx(async () => {
          await add('a', 10).then(() => (hasOuterRow.open(), hasSlowRow));
          await tx(() => add('b', 10), { propagation: 'new' });
        });
        await Promise.all([slow, waiting]);
        expect([await saved('a'), await saved('b')]).toEqual([1011, 1011]);
      },
      MAX_WAIT_MS,
    );
  });

  test('a connection that goes silent is given up after an abort, and its lock is free', async () => {
    const server = await startRedis();
    const redis = new Redis(server.url);
    const provider = new RedisLocks(redis);
    const silentAt = (pattern: RegExp, index: number) =>
      using(async ({ network, tx, query }) => {
        const controller = new AbortController();
        network.cutWhen((request) => {
          if (!pattern.test(request)) return;
          network.silence();
          controller.abort(boom);
        });
        const body = async () => {
          await query(`INSERT INTO notes VALUES ('${index}')`);
          await tx(async () => {}, { propagation: 'savepoint' });
          fail();
        };
        await expect(
          within([abortOn(controller.signal), lock(`${index}`, { provider })], () => tx(body)),
        ).rejects.toBe(boom);
        expect(controller.signal.aborted).toBe(true);
        await within(lock(`${index}`, { provider, ifBusy: 'throw' }), ignore);
      });
    await Promise.all([/INSERT/, /SAVEPOINT/, /RELEASE/, /ROLLBACK/].map(silentAt)).finally(
      () => (redis.disconnect(), server.stop()),
    );
    expect(await observer().observe('SELECT id FROM notes')).toEqual([]);
  });

  scenario(
    'a COMMIT whose connection goes silent is given up with no abort, and may have committed',
    async ({ network, tx, add }) => {
      network.cutWhen((request) => {
        if (!request.includes('COMMIT')) return;
        network.silence();
        network.cutWhen();
      });
      expect((await failureOf(tx(() => add('a', 1)))).name).toBe('CommitUnknownError');
    },
    MAX_WAIT_MS / 2,
  );

  scenario(
    "a silent COMMIT is given up also when the server can't be asked about it",
    async ({ network, tx, add }) => {
      network.cutWhen((request) => {
        if (!request.includes('COMMIT')) return;
        network.silence();
        network.cutWhen(() => 'request');
      });
      expect((await failureOf(tx(() => add('a', 1)))).name).toBe('CommitUnknownError');
    },
    MAX_WAIT_MS / 2,
  );

  if (isPostgres) {
    scenario(
      'a COMMIT that the server is still running is awaited beyond maxWaitMs',
      async ({ network, tx, query }) => {
        const insert = () => query('INSERT INTO deferred VALUES (7)');
        const [hasRow, wasAskedTwice] = [gate(), gate()];
        const blocker = failureOf(tx(() => insert().then(() => (hasRow.open(), wasAskedTwice.then(fail)))));
        let questions = 0;
        network.cutWhen((request) => {
          if (request.includes('query_start') && ++questions > 1) wasAskedTwice.open();
        });
        await hasRow.then(() => tx(insert)).finally(() => (wasAskedTwice.open(), blocker));
        expect(await query('SELECT id FROM deferred')).toEqual([{ id: 7 }]);
      },
      MAX_WAIT_MS / 2,
    );
  }

  describe('a COMMIT under a lock whose connection breaks', () => {
    scenario(
      'cannot arrive after the lock has passed on',
      async ({ network, tx, query, saved }) => {
        const arrives = gate();
        network.cutWhen((request) => (COMMIT.test(request) ? (network.cutWhen(), arrives) : undefined));
        const book = (id: string) => async () => {
          if ((await query('SELECT id FROM notes')).length === 0)
            await query(`INSERT INTO notes VALUES ('${id}')`);
        };
        const [first, second] = [
          failureOf(hold('k', () => tx(book('first')))),
          hold('k', () => tx(book('second'))),
        ];
        await second;
        arrives.open();
        await eventually(() => observer().isIdle());
        expect([(await first).name, await query('SELECT id FROM notes'), await saved()]).toEqual([
          'CommitUnknownError',
          [{ id: 'second' }],
          1000,
        ]);
      },
      120_000,
    );

    if (!isPostgres) return;
    scenario(
      'keeps the lock for maxWaitMs where the server hides what its sessions do',
      async ({ network, tx, query, add }) => {
        const arrives = gate();
        network.cutWhen((request) => (COMMIT.test(request) ? (network.cutWhen(), arrives) : undefined));
        const first = hold('k', () => tx(() => query('SET track_activities = off').then(() => add('a', 1))));
        const startedAt = performance.now();
        expect((await failureOf(first).finally(arrives.open)).name).toBe('CommitUnknownError');
        expect(performance.now() - startedAt).toBeGreaterThan(0.9 * MAX_WAIT_MS);
      },
      MAX_WAIT_MS,
    );

    scenario(
      'keeps the lock while the server is running it',
      async ({ network, tx, query, increment, saved }) => {
        await query(`CREATE FUNCTION wait_for_row() RETURNS trigger LANGUAGE plpgsql AS
          $$ BEGIN PERFORM FROM accounts WHERE id = 'c' FOR UPDATE; RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON deferred INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait_for_row()`);
        const [hasRow, isFreed] = [gate(), gate()];
        const direct = await connect(observer());
        const blocker = direct.tx(() => direct.add('c', 1).then(() => (hasRow.open(), isFreed)));
        await hasRow;
        const first = failureOf(
          tx(() => hold('k', () => increment().then(() => query('INSERT INTO deferred VALUES (1)')))),
        );
        const committing = `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND query = 'COMMIT' AND wait_event_type = 'Lock'`;
        await eventually(async () => (await observer().observe(committing)).length > 0);
        network.cutAll();
        // The COMMIT goes on once the server has been asked twice, or the next holder has read too early.
        let questions = 0;
        network.cutWhen((request) => {
          if (/UPDATE/.test(request) || (/xact_start/.test(request) && ++questions > 1)) isFreed.open();
        });
        await Promise.all([hold('k', () => tx(() => increment())), blocker]).finally(() => direct.close());
        expect([mayHaveCommitted(await first), await saved()]).toEqual([true, 1002]);
      },
      120_000,
    );

    scenario('costs a round trip only where there is a lock', async ({ network, tx, add }) => {
      await add('a', 1);
      const requests: string[] = [];
      network.cutWhen((request) => void requests.push(request));
      await tx(() => add('a', 1));
      expect(requests).toHaveLength(3);
      await hold('k', () => tx(() => add('a', 1)));
      expect(requests).toHaveLength(3 + 4);
    });
  });

  describe('at repeatable read, a plain read under a lock', () => {
    const options: Options = isPostgres ? { isolation: 'repeatable read' } : {};

    scenario('is refused if the snapshot is older than the lock', async ({ tx, read, increment, saved }) => {
      const mutex = new Mutex();
      for (const context of [() => lock('k'), () => mutex.hold()]) {
        const call = tx(() => read().then(() => within(context(), () => increment())), options);
        await expect(call).rejects.toThrow(/taken after the transaction's snapshot.*FOR UPDATE/);
      }
      expect(await saved()).toBe(1000);
    });

    scenario('is refused also where a routine or a subquery makes it', async ({ tx, query, read }) => {
      const select = "SELECT cents FROM accounts WHERE id = 'a'";
      const routines = isPostgres
        ? [
            `FUNCTION balance() RETURNS int RETURN (${select})`,
            `PROCEDURE report() BEGIN ATOMIC ${select}; END`,
          ]
        : [
            `FUNCTION balance() RETURNS int READS SQL DATA RETURN (${select})`,
            `PROCEDURE report() ${select}`,
          ];
      for (const routine of routines) await query(`CREATE ${routine}`);
      const late = (first: () => Promise<unknown>, sql: string) =>
        tx(() => first().then(() => hold('k', () => query(sql))), options).then(
          () => `ran: ${sql}`,
          (error: unknown) => (String(error).includes('snapshot') ? 'refused' : error),
        );
      const stale = ['SELECT balance()', 'CALL report()', `SELECT (${select}) FROM accounts FOR UPDATE`];
      const fresh = [`SELECT count(*) FROM (${select} FOR UPDATE) AS locked`, 'SELECT now()'];
      // MySQL locks what a write reads, and so reads the latest rows.
      (isPostgres ? stale : fresh).push(
        "INSERT INTO notes SELECT id FROM accounts WHERE id = 'a'",
        `INSERT INTO notes VALUES (concat((${select})))`,
      );
      const outcomes = [await late(() => query('SELECT balance()'), select)];
      for (const sql of [...stale, ...fresh]) outcomes.push(await late(read, sql));
      expect(outcomes).toEqual([
        'refused',
        ...stale.map(() => 'refused'),
        ...fresh.map((sql) => `ran: ${sql}`),
      ]);
    });

    scenario(
      'runs with each of the fixes, and where the lock came first',
      async ({ tx, read, increment, saved }) => {
        const locked = (suffix?: string) => hold('k', () => increment(suffix));
        await hold('k', () => tx(() => read().then(() => locked()), options));
        await tx(() => read().then(() => locked('FOR UPDATE')), options);
        await tx(() => read().then(() => locked()), { isolation: 'read committed' });
        await tx(() => read().then(() => locked()), { isolation: 'serializable' });
        await tx(() => locked().then(() => locked()), options);
        expect(await saved()).toBe(1006);
      },
    );

    scenario(
      'sees the write of a holder that was slow enough to be checked for a deadlock',
      async (client) => {
        const { tx, query, increment, saved } = client;
        const slow = hold('k', () =>
          tx(() => query(`SELECT ${isPostgres ? 'pg_' : ''}sleep(0.35)`).then(() => increment())),
        );
        const next = () =>
          query(isPostgres ? `SET LOCAL app.tenant = 'a'` : 'SET @tenant = 1').then(() =>
            hold('k', () => increment()),
          );
        await Promise.all([slow, tx(next, options)]);
        expect(await saved()).toBe(1002);
      },
      MAX_WAIT_MS,
    );

    if (isPostgres) {
      scenario(
        "is refused after a library's SET LOCAL, since saving the old value takes the snapshot",
        async (client) => {
          const { driver, tx, read } = client;
          const call = tx(async () => {
            const borrowed = await (driver.handle as Pool).connect();
            for (const sql of ['BEGIN', `SET LOCAL app.tenant = 'a'`, 'COMMIT']) await borrowed.query(sql);
            borrowed.release();
            await hold('k', () => read());
          }, options);
          await expect(call).rejects.toThrow("taken after the transaction's snapshot");
        },
      );
    }

    scenario(
      'is refused after a write only where that takes the snapshot',
      async ({ tx, add, query, read }) => {
        const after = (first: () => Promise<unknown>) =>
          tx(() => first().then(() => hold('k', () => read())), options);
        expect(await after(() => query(isPostgres ? `SET LOCAL app.tenant = 'a'` : 'SET @tenant = 1'))).toBe(
          1000,
        );
        const [{ status }] = await Promise.allSettled([after(() => add('b', 1))]);
        expect(status).toBe(isPostgres ? 'rejected' : 'fulfilled');
      },
    );
  });

  scenario('a call is refused in a transaction of its pool that skipped its afterBegin', async (client) => {
    const { driver, tx, add, read, saved } = client;
    const tenant = new Transactions(driver, { afterBegin: () => add('b', 1) });
    for (const propagation of ['join', 'savepoint', 'mandatory'] as const) {
      const call = tx(() => within(tenant.transaction({ propagation }), () => add('a', 1)));
      await expect(call).rejects.toThrow("would join a transaction that didn't run its afterBegin");
    }
    await tx(() => within(tenant.transaction({ propagation: 'new' }), () => read()));
    await failureOf(within(tenant.transaction(), () => tx(() => add('a', 1)).then(fail)));
    expect([await saved('a'), await saved('b')]).toEqual([1000, 1001]);
  });
});

describe('behind PgBouncer, which hides the sessions, a statement', () => {
  let client: Awaited<ReturnType<typeof connect>>;
  let pooler: Awaited<ReturnType<typeof startPgBouncer>>;
  // Before the observer's own, which it needs.
  afterAll(() => client.close().finally(() => pooler.stop()));
  const observer = useDatabase(postgresql);
  beforeAll(async () => {
    const database = new URL(observer().url).pathname.slice(1);
    pooler = await startPgBouncer({ port: observer().port as number, database });
    client = await connect({ ...observer(), url: pooler.url, port: pooler.port }, MAX_WAIT_MS);
  });

  test.each(['new', 'suspend'] as const)("in a '%s' call fails at its caller's row", async (propagation) => {
    const { tx, add, saved } = client;
    const call = tx(() => add('a', 1).then(() => tx(() => add('a', 10), { propagation })));
    await expect(call).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
    await add('a', 100);
    expect(await saved()).toBe(1100);
  });

  test("that is slow isn't taken for a stranger's, which has waited longer for the caller's row", async () => {
    const { tx, add, query, saved } = client;
    const hasRow = gate();
    const stranger = hasRow.then(() => add('a', 1));
    await tx(async () => {
      await add('a', 10).then(() => (hasRow.open(), sleep(MAX_WAIT_MS / 2)));
      await tx(() => query(`SELECT pg_sleep(${MAX_WAIT_MS / 2000})`), { propagation: 'new' });
    });
    await stranger;
    expect(await saved()).toBe(1011);
  });
});

describe('mongodb', () => {
  const observer = useDatabase(mongodb);

  test('a read under a lock is refused if the snapshot is older than the lock', async () => {
    const client = await MongoClient.connect(observer().url);
    try {
      const db = new Transactions(mongoDriver(client));
      const seats = client.db().collection<{ _id: string }>('notes');
      const book = (_id: string) => () =>
        hold('seat', async () => (await seats.findOne()) ?? seats.insertOne({ _id }));
      const late = within(db.transaction(), () => seats.countDocuments().then(book('late')));
      await expect(late).rejects.toThrow("taken after the transaction's snapshot");
      await Promise.all(['a', 'b'].map((id) => within(db.transaction(), book(id))));
      expect(await seats.countDocuments()).toBe(1);
    } finally {
      await client.close();
    }
  });
});
