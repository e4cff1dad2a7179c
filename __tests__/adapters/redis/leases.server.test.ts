import { join } from 'node:path';
import { currentSignal, fencingToken, lock, within } from 'context-decorators';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { createClient, createClientPool, RESP_TYPES } from 'redis';
import { attempt, blockEventLoop, holding, isFree, outcomeOf } from '../../locking/contract-tools.js';
import { flush } from '../../support/gate.js';
import { runScript } from '../../support/scripts.js';
import { afterThisTest, closedAfterTest, shared } from '../../support/servers-cleanup.js';
import { startRedis, type RedisServer } from '../../support/servers.js';
import { sized } from '../../support/size.js';
import { openProvider, type Options } from './tools.js';

let redis: RedisServer;
beforeAll(async () => {
  redis = await shared(startRedis());
});
beforeEach(() => redis.cli('flushall'));

const serverMicroseconds = async () => {
  const [seconds, microseconds] = (await redis.cli('time')).split('\n').map(BigInt);
  return seconds * 1_000_000n + microseconds;
};

describe.each(['ioredis', 'node-redis'] as const)('%s', (client) => {
  const newProvider = (options?: Options) => openProvider(client, redis.url, options);

  describe('the stored format', () => {
    test("a lock is the one string `lock:<key>`, which holds a UUID and a name, and expires; its token is Redis's clock", async () => {
      const before = await serverMicroseconds();
      const holder = await holding('account:{7} é', { provider: await newProvider() });
      expect(await redis.cli('--raw', 'keys', '*')).toBe('lock:account:{7} é');
      expect(await redis.cli('get', 'lock:account:{7} é')).toMatch(
        /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12} [\w.-]*:\d+$/,
      );
      const ttlMs = Number(await redis.cli('pttl', 'lock:account:{7} é'));
      expect(ttlMs).toBeGreaterThan(5000);
      expect(ttlMs).toBeLessThanOrEqual(10_000);
      expect(holder.token).toBeGreaterThan(before);
      expect(holder.token).toBeLessThan(await serverMicroseconds());
      await holder.finish();
    });

    test("the client's keyPrefix goes before the provider's prefix", async () => {
      const provider = await newProvider({ keyPrefix: 'shop/', prefix: 'mutex.' });
      const holder = await holding('key', { provider });
      expect(await redis.cli('keys', '*')).toBe('shop/mutex.key');
      expect([await holder.finish(), await redis.cli('dbsize')]).toEqual(['ran', '0']);
    });

    test('a key that another program has set is busy, and stays as it is', async () => {
      await redis.cli('set', 'lock:key', 'someone', 'px', '60000');
      expect(await isFree('key', await newProvider())).toBe(false);
      expect(await redis.cli('get', 'lock:key')).toBe('someone');
    });
  });

  test('Redis holds nothing for idle keys', async () => {
    const provider = await newProvider();
    for (let batch = 0; batch < sized(2, 50); batch++) {
      const keys = Array.from({ length: 100 }, (_, i) => `${batch}:${i}`);
      expect(new Set(await Promise.all(keys.map((key) => attempt(key, { provider }))))).toEqual(
        new Set(['ran']),
      );
    }
    expect(await redis.cli('dbsize')).toBe('0');
  });

  test('tokens rise from holder to holder, and a call inside the holder shares its token', async () => {
    const providers = [await newProvider(), await newProvider()];
    let last = 0n;
    for (let i = 0; i < 100; i++) {
      const provider = providers[i % 2];
      await within(lock('key', { provider }), async () => {
        expect(fencingToken('key')).toBeGreaterThan(last);
        last = fencingToken('key') as bigint;
        expect(await within(lock('key', { provider }), async () => fencingToken('key'))).toBe(last);
      });
    }
  });

  test('a body that outlives the TTL keeps its lock', async () => {
    const holder = await holding('key', { provider: await newProvider({ ttlMs: 750, keyPrefix: 'shop/' }) });
    const rival = await newProvider({ keyPrefix: 'shop/' });
    expect(await attempt('key', { provider: rival, timeoutMs: 1000 })).toBe('LockTimeoutError');
    expect([holder.signal.aborted, await holder.finish()]).toEqual([false, 'ran']);
  });

  test('a body that blocks the event loop past the TTL sees its loss before any timer fires', async () => {
    const provider = await newProvider({ ttlMs: 300 });
    let reason: unknown;
    const call = within(lock('key', { provider }), async () => {
      blockEventLoop(310);
      reason = currentSignal()?.reason;
    });
    expect(await outcomeOf(call)).toBe('LockLostError');
    expect(reason).toMatchObject({ name: 'LockLostError' });
  });

  test('a key taken over mid-body is a loss at the release, which leaves it alone', async () => {
    const holder = await holding('key', { provider: await newProvider() });
    await redis.cli('set', 'lock:key', 'successor');
    expect([await holder.finish(), await redis.cli('get', 'lock:key')]).toEqual([
      'LockLostError',
      'successor',
    ]);
  });

  test('a key taken over mid-body is a loss at the next renewal, which leaves it alone', async () => {
    const holder = await holding('key', { provider: await newProvider({ ttlMs: 1500 }) });
    await redis.cli('set', 'lock:key', 'successor');
    expect(String((await holder.lost()).cause)).toContain('at a renewal');
    expect([await holder.finish(), await redis.cli('pttl', 'lock:key')]).toEqual(['LockLostError', '-1']);
  });

  test('an event loop blocked while Redis answers is not taken for a silent Redis', async () => {
    const provider = await newProvider({ timing: { commandMs: 400 } });
    await flush();
    const call = attempt('key', { provider });
    blockEventLoop(410);
    expect(await call).toBe('ran');
  });
});

test('clients that map replies to other types, or pool their connections, work alike', async () => {
  const strings = new Redis(redis.url, { stringNumbers: true });
  afterThisTest(() => strings.disconnect());
  const resp2 = await closedAfterTest(createClient({ url: redis.url, RESP: 2 }).connect());
  const buffers = resp2.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.NUMBER]: String });
  const pool = createClientPool({ url: redis.url });
  await closedAfterTest(pool).then(() => pool.connect());

  for (const client of [strings, resp2, buffers, pool]) {
    const holder = await holding('key', { provider: new RedisLocks(client) });
    expect(holder.token).toBeLessThan(await serverMicroseconds());
    expect(await isFree('key', new RedisLocks(client))).toBe(false);
    await redis.cli('del', 'lock:key');
    expect(await holder.finish()).toBe('LockLostError');
    expect(await attempt('key', { provider: new RedisLocks(client) })).toBe('ran');
  }
});

test("a job that sets its next timer inside its lock doesn't keep its earlier runs in memory", async () => {
  const { stdout } = await runScript(join(__dirname, 'fixtures', 'chained-jobs.ts'), { args: [redis.url] });
  expect(parseInt(stdout)).toBeLessThan(10);
});
