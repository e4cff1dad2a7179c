/** What providers do with the client or pool that they are given. */
import { createHook } from 'node:async_hooks';
import { ContextVar, limited, lock, locked, within, type LockProvider } from 'context-decorators';
import { pgDriver, PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool } from 'pg';
import { gate } from '../support/gate.js';
import { afterThisTest, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually, startRedis } from '../support/servers.js';
import { attempt, holding, isFree } from './contract-tools.js';

const urls = { Redis: '', PostgreSQL: '' };

beforeAll(async () => {
  urls.Redis = (await shared(startRedis())).url;
  urls.PostgreSQL = (await sharedDatabase('postgres')).url;
});

function newPool() {
  const pool = new Pool({ connectionString: urls.PostgreSQL, max: 1 });
  afterThisTest(() => pool.end());
  return pool;
}

function newRedis() {
  const client = new Redis(urls.Redis, { lazyConnect: true });
  afterThisTest(() => client.disconnect());
  return client;
}

describe.each(['Redis', 'PostgreSQL'] as const)('on %s', (server) => {
  /** Returns a function that makes providers on one client, which hasn't connected yet. */
  function onOneClient(): () => Promise<LockProvider> {
    const client = server === 'Redis' ? newRedis() : newPool();
    return () =>
      closedAfterTest(client instanceof Redis ? new RedisLocks(client) : new PostgresLocks(client));
  }

  test('two providers on one client are one, so a nested call re-enters', async () => {
    const newProvider = onOneClient();
    const [outer, inner] = [await newProvider(), await newProvider()];
    const nested = () => attempt('key', { provider: inner, ifBusy: 'throw' });
    expect(await within(lock('key', { provider: outer }), nested)).toBe('ran');
  });

  test('1,000 permits and 1,000 readers are held at once through two clients', async () => {
    const leave = gate();
    let holders = 0;
    class Service {
      constructor(readonly locks: LockProvider) {}

      @limited({ key: 'key', permits: 1000, provider: ({ self }) => self.locks, timeoutMs: 30_000 })
      @locked({ key: 'key', mode: 'read', provider: ({ self }) => self.locks })
      async work() {
        holders++;
        await leave;
      }
    }
    const services = [new Service(await onOneClient()()), new Service(await onOneClient()())];
    const calls = Promise.all(Array.from({ length: 1010 }, (_, i) => services[i % 2].work()));
    await eventually(() => holders >= 1000);
    expect([await isFree('key', await onOneClient()()), holders]).toEqual([false, 1000]);
    leave.open();
    await calls;
    expect([await isFree('key', services[0].locks), holders]).toEqual([true, 1010]);
  });

  test('no socket that a provider opens, or has its client open, carries the context of the call', async () => {
    const holder = await holding('key', { provider: await onOneClient()() });
    const provider = await onOneClient()();
    const request = new ContextVar<string>('request');
    const seen: unknown[] = [];
    const hook = createHook({
      init: (_id, type) => (type === 'TCPWRAP' ? void seen.push(request.peek()) : undefined),
    }).enable();
    afterThisTest(() => hook.disable());
    const waiter = within(request.provide('mine'), () => attempt('key', { provider }));
    await eventually(() => seen.length === 2);
    expect([await holder.finish(), await waiter, seen]).toEqual(['ran', 'ran', [undefined, undefined]]);
  });
});

test('two RedisLocks on one client with different prefixes are two', async () => {
  const client = newRedis();
  const [a, b] = ['a:', 'b:'].map((prefix) => new RedisLocks(client, { prefix }));
  const keys = await within([lock('key', { provider: a }), lock('key', { provider: b })], () =>
    client.keys('*'),
  );
  expect(keys.sort()).toEqual(['a:key', 'b:key']);
});

test("PostgresLocks on a routed pool takes no part in the pool's transaction", async () => {
  const pool = newPool();
  const db = new Transactions(pgDriver(pool));
  const [provider, rival] = [
    await closedAfterTest(new PostgresLocks(pool)),
    await closedAfterTest(new PostgresLocks(newPool())),
  ];
  await within(db.transaction(), async () => {
    await within(lock('key', { provider }), async () => {
      const { rowCount } = await pool.query(
        `SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()`,
      );
      expect(rowCount).toBe(0);
    });
    expect(await rival.tryAcquire('key')).toBeUndefined();
  });
  expect(await isFree('key', rival)).toBe(true);
});
