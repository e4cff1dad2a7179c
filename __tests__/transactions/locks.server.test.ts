import { currentSignal, detached, lock, within, type LockProvider } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { once } from 'node:events';
import type { Pool } from 'pg';
import { keptIfUsed, limitOf } from '../locking/kinds.js';
import { flush, gate } from '../support/gate.js';
import { eventually, startRedis, type RedisServer } from '../support/servers.js';
import { bankOn, totalAfterTransfers } from './support/bank.js';
import { barrier } from './support/barrier.js';
import { codesOf, fail, ignore, type Fixture, type Settings } from './support/fixture.js';
import { pg, usePostgres, type ServerLibrary } from './support/libraries.server.js';

const onPostgres = usePostgres().scenariosOn(pg);
let redisServer: RedisServer;
let redis: Redis;

beforeAll(async () => {
  redisServer = await startRedis();
  redis = new Redis(redisServer.url);
  await redis.ping();
});

afterAll(async () => {
  redis.disconnect();
  await redisServer.stop();
});

const providers = {
  'in the process': () => undefined,
  'on Redis': () => new RedisLocks(redis),
  'on PostgreSQL': (pool: Pool) => new PostgresLocks(pool),
};

onPostgres('without a lock, 60 concurrent transfers change the total', async (fixture) => {
  expect(await totalAfterTransfers(fixture, undefined, 'unlocked')).not.toBe(3000);
});

const exclusions = {
  ...keptIfUsed,
  'a limit of one on Redis': (key: string) => limitOf(1, key, new RedisLocks(redis)),
};

for (const [name, make] of Object.entries(exclusions)) {
  onPostgres(
    `transactions that each add 1 under ${name} lose no update`,
    async ({ db, library: { pool } }) => {
      const hold = make('counter');
      await pool.query('DROP TABLE IF EXISTS counter; CREATE TABLE counter AS SELECT 0 AS n');
      const read = async () => (await pool.query<{ n: number }>('SELECT n FROM counter')).rows[0].n;
      const addOne = async () => pool.query('UPDATE counter SET n = $1', [(await read()) + 1]);
      const call = () =>
        within(db.transaction(), () => hold(addOne).then(() => pool.query('SELECT pg_sleep(0.01)')));
      await Promise.all([call(), call(), call()]);
      expect(await read()).toBe(3);
    },
  );
}

describe.each(Object.entries(providers))('locks %s', (_name, providerFor) => {
  interface Locks {
    provider: LockProvider | undefined;
    hold: (key: string, body: () => unknown) => Promise<unknown>;
  }

  function scenario(name: string, body: (fixture: Fixture & Locks) => Promise<void>, settings?: Settings) {
    const run = async (fixture: Fixture<ServerLibrary>) => {
      const provider = providerFor(fixture.library.pool);
      const hold: Locks['hold'] = (key, step) => within(lock(key, { provider }), async () => await step());
      await body({ ...fixture, provider, hold });
      await within(lock(['a', 'b', 'c'], { provider, ifBusy: 'throw' }), ignore);
      expect(await redis.dbsize()).toBe(0);
    };
    onPostgres(name, run, settings);
  }

  for (const method of ['lockOutside', 'lockInside', 'underAnother'] as const) {
    scenario(
      `60 concurrent transfers keep the total: ${method}`,
      async (fixture) => expect(await totalAfterTransfers(fixture, fixture.provider, method)).toBe(3000),
      { maxWaitMs: 50_000 },
    );
  }

  scenario('one transaction calls a locked method twice, and twice at once', async (fixture) => {
    const bank = bankOn(fixture, fixture.provider);
    await fixture.tx(async () => {
      await bank.lockOutside('a', 'b', 1);
      await bank.lockInside('a', 'b', 2);
      await Promise.all([bank.lockInside('b', 'a', 10), bank.lockOutside('a', 'b', 100)]);
    });
    expect(await fixture.query("SELECT cents FROM accounts WHERE id = 'b'")).toEqual([{ cents: 1093 }]);
  });

  scenario(
    'more locked callers than connections, on distinct keys, all finish',
    async ({ tx, hold, write, rows }) => {
      const ids = Array.from({ length: 20 }, (_, index) => `key ${index}`);
      await Promise.all(ids.map((id) => hold(id, () => tx(() => write(`outside ${id}`)))));
      await Promise.all(ids.map((id) => tx(() => hold(id, () => write(`inside ${id}`)))));
      expect(await rows()).toHaveLength(40);
    },
    { poolSize: 2 },
  );

  scenario(
    'mixing the two orders on a small pool gives an error, and the rest go on',
    async ({ tx, hold, write, rows }) => {
      const [hasLock, hasConnection] = [gate(), gate()];
      const lockFirst = hold('a', () => (hasLock.open(), hasConnection.then(() => tx(() => write('one')))));
      await hasLock;
      const connectionFirst = tx(() => (hasConnection.open(), hold('a', () => write('other'))));
      expect(await codesOf(lockFirst)).toEqual(['ERR_POOL_EXHAUSTED']);
      await connectionFirst;
      expect(await rows()).toEqual(['other']);
    },
    { poolSize: 1, maxWaitMs: 700 },
  );

  for (const [end, finish] of Object.entries({ COMMIT: ignore, ROLLBACK: fail })) {
    scenario(`a lock taken in a savepoint is held until after ${end}`, async (fixture) => {
      const { tx, savepoint, library } = fixture;
      const { network, directPool } = library as ServerLibrary;
      // The lock's own traffic must not be held back with the transaction's.
      const provider = providerFor(directPool);
      const hold = (key: string, body: () => unknown) =>
        within(lock(key, { provider }), async () => await body());
      const [isTaken, hasQueued] = [gate(), gate()];
      const log: string[] = [];
      const holder = tx(async () => {
        await savepoint(() => hold('a', fail)).catch(ignore);
        isTaken.open();
        await hasQueued;
        network.holdBack('replies');
        finish();
      }).catch(ignore);
      await isTaken;
      const waiter = hold('a', () => log.push('the next holder runs'));
      hasQueued.open();
      await eventually(network.hasHeldBack);
      await library.observe('SELECT pg_sleep(0.05)');
      log.push('the answer comes');
      network.letThrough();
      await Promise.all([holder, waiter]);
      expect(log).toEqual(['the answer comes', 'the next holder runs']);
    });
  }

  scenario('a lock is free before the hooks run', async ({ db, tx, hold, provider }) => {
    const body = jest.fn();
    const takeAsAnother = () => detached(() => within(lock('a', { provider, ifBusy: 'throw' }), body));
    await tx(async () => {
      await hold('a', () => db.afterCommit(takeAsAnother));
      expect(await codesOf(Promise.resolve(takeAsAnother()))).toEqual(['ERR_LOCK_BUSY']);
    });
    expect(body).toHaveBeenCalledTimes(1);
  });

  scenario(
    "a lock in a 'new' transaction ends with that one",
    async ({ tx, independent, hold, provider }) => {
      await tx(async () => {
        await independent(() => hold('a', ignore));
        await detached(() => within(lock('a', { provider, ifBusy: 'throw' }), ignore));
        await hold('b', ignore);
        expect(await independent(() => hold('b', () => 'goes through'))).toBe('goes through');
      });
    },
  );

  const crossing = ({ hold, write }: Fixture & Locks) => {
    const bothHoldOne = barrier(2);
    return ['ab', 'ba'].map((keys) => async () => {
      await hold(keys[0], () => write(keys));
      await bothHoldOne();
      await hold(keys[1], ignore);
    });
  };

  scenario('a deadlock among locks that passed to transactions fails one', async (fixture) => {
    const calls = await Promise.allSettled(crossing(fixture).map((body) => fixture.tx(body)));
    expect(calls.filter(({ status }) => status === 'rejected')).toMatchObject([
      { reason: { code: 'ERR_DEADLOCK' } },
    ]);
    expect(await fixture.rows()).toHaveLength(1);
  });

  scenario('retries get past that deadlock', async (fixture) => {
    await Promise.all(crossing(fixture).map((body) => within(fixture.db.transaction({ retries: 5 }), body)));
    expect(await fixture.rows()).toEqual(['ab', 'ba']);
  });

  scenario("a failed attempt's locks and hooks don't survive it", async ({ db, hold, query, provider }) => {
    const hooks: number[] = [];
    let attempts = 0;
    await within(db.transaction({ retries: 1 }), async () => {
      const attempt = ++attempts;
      await detached(() => within(lock('a', { provider, ifBusy: 'throw' }), ignore));
      await hold('a', () => db.afterCommit(() => hooks.push(attempt)));
      if (attempt === 1) await query("DO 'BEGIN RAISE serialization_failure; END'");
    });
    expect(hooks).toEqual([2]);
  });

  scenario(
    'parallel calls on one key, one under a savepoint, get a DeadlockError and no stall',
    async (fixture) => {
      const { tx, savepoint, hold, write, rows } = fixture;
      const [hasKey, hasSavepoint] = [gate(), gate()];
      const call = tx(() =>
        Promise.all([
          hold('a', () => (hasKey.open(), hasSavepoint.then(() => write('plain')))),
          hasKey.then(() =>
            savepoint(() => (hasSavepoint.open(), hold('a', () => write('under a savepoint')))),
          ),
        ]),
      );
      expect([(await codesOf(call))[0], await rows()]).toEqual(['ERR_DEADLOCK', []]);
    },
    { maxWaitMs: 50_000 },
  );

  scenario('a transaction that ends while a branch waits for a lock leaves it free', async (fixture) => {
    const { tx, hold, write, rows } = fixture;
    const [isTaken, mayRelease] = [gate(), gate()];
    const holder = hold('a', () => (isTaken.open(), mayRelease));
    await isTaken;
    let branch!: Promise<unknown>;
    await tx(() => Promise.all([(branch = hold('a', () => write('late'))), flush().then(fail)])).catch(
      ignore,
    );
    mayRelease.open();
    await holder;
    expect(await codesOf(branch)).toEqual(['ERR_TRANSACTION_ENDED']);
    expect(await rows()).toEqual([]);
  });
});

describe.each(['outside the transaction', 'inside it', 'in a call that has returned'])(
  'a lock %s',
  (place) => {
    function losing({ tx, write }: Fixture, provider: LockProvider, lose: () => unknown) {
      const hold = (body: () => Promise<unknown>) => within(lock('a', { provider }), body);
      const body = () => write('a').then(lose);
      if (place === 'outside the transaction') return hold(() => tx(body));
      return tx(() => (place === 'inside it' ? hold(body) : hold(() => write('b')).then(body)));
    }
    const untilAborted = async (signal = currentSignal() as AbortSignal) => {
      if (!signal.aborted) await once(signal, 'abort');
    };

    onPostgres('dooms the transaction when Redis loses it', async (fixture) => {
      const provider = new RedisLocks(redis, { ttlMs: 1500 });
      const call = losing(fixture, provider, () => redis.flushall().then(() => untilAborted()));
      expect((await codesOf(call))[0]).toBe('ERR_LOCK_LOST');
      expect(await fixture.rows()).toEqual([]);
    });

    onPostgres(
      'rolls back when its Redis key was deleted, before any renewal has found that out',
      async (fixture) => {
        const call = losing(fixture, new RedisLocks(redis, { ttlMs: 600_000 }), () => redis.flushall());
        expect((await codesOf(call))[0]).toBe('ERR_LOCK_LOST');
        expect(await fixture.rows()).toEqual([]);
      },
    );

    onPostgres('dooms the transaction when a blocked event loop outlasts its lease', async (fixture) => {
      const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600);
      const call = losing(fixture, new RedisLocks(redis, { ttlMs: 500 }), block);
      expect((await codesOf(call))[0]).toBe('ERR_LOCK_LOST');
      expect(await fixture.rows()).toEqual([]);
    });

    onPostgres('dooms the transaction when its PostgreSQL session is ended', async (fixture) => {
      const kill = "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory'";
      const lose = () => fixture.library.observe(kill).then(() => untilAborted());
      const call = losing(fixture, new PostgresLocks(fixture.library.pool), lose);
      expect((await codesOf(call))[0]).toBe('ERR_LOCK_LOST');
      expect(await fixture.rows()).toEqual([]);
    });
  },
);
