/** The queue in Redis, and what can go wrong with it. The provider is called directly. */
import { readFileSync } from 'node:fs';
import os from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { RedisLocks } from 'context-decorators/redis';
import { createClientPool } from 'redis';
import { root, runScript } from '../../support/scripts.js';
import { closedAfterTest } from '../../support/servers-cleanup.js';
import { startProxy } from '../../support/servers-proxy.js';
import { eventually, type RedisServer } from '../../support/servers.js';
import {
  callsOf,
  listeningWaiters,
  ONLY_WOKEN,
  openProvider,
  startOwnRedis,
  take,
  untilListening,
  waitFor,
  type Options,
} from './tools.js';

let redis: RedisServer;
beforeEach(async () => {
  redis = await startOwnRedis();
});

const reference = readFileSync(join(root, 'docs', 'redis-locks.md'), 'utf8');
const lines = async () => (await redis.cli('get', 'lock:key')).split('\n');
const untilQueued = (count: number) => eventually(async () => (await lines()).length === count + 1);
const subscribers = async () => (await redis.cli('pubsub', 'channels')).split('\n').filter(Boolean).length;
const untilEmpty = () => eventually(async () => (await redis.cli('dbsize')) === '0');
const HOST = os.hostname().replace(/[^\w.-]/g, '_');
const NAME = `${HOST}:${process.pid}`;
const QUICK_CHECKS = { ttlMs: 600_000, timing: { checkMs: 100 } };

describe.each(['ioredis', 'node-redis'] as const)('%s', (client) => {
  const newProvider = (options: Options = ONLY_WOKEN, url = redis.url) => openProvider(client, url, options);

  /** A holder, and behind it one waiter for each provider. */
  async function queueUp(...providers: RedisLocks[]) {
    const held = await take(await newProvider());
    const waiters = [];
    for (const provider of providers) {
      waiters.push(waitFor(provider));
      await untilListening(redis, waiters.length);
    }
    return { held, waiters };
  }

  test('a waiter is a line in the lock, and is woken on its own channel', async () => {
    const { held, waiters } = await queueUp(await newProvider());
    const [holder, waiter] = await lines();
    const [id, channel, ttlMs] = waiter.split(' ');
    expect(waiter).toMatch(/^[\da-f-]{36} [\da-f-]{36} \d+ \d+ \d{13} \S+$/);
    expect([holder.slice(37), ttlMs]).toEqual([NAME, '600000']);
    expect(await redis.cli('keys', '*')).toBe('lock:key');
    expect(await redis.cli('pubsub', 'channels')).toBe(`lock-waiter:${channel}`);

    await redis.cli('config', 'resetstat');
    await held.release();
    await waiters[0].lease;
    // Both are the release's: the waiter sent nothing.
    expect([await lines(), await callsOf(redis, 'eval')]).toEqual([[`${id} ${NAME}`], 2]);
  });

  test("joining and leaving the queue don't prolong a dead holder's lock", async () => {
    await take(await newProvider());
    await redis.cli('pexpire', 'lock:key', '50000');
    const waiter = waitFor(await newProvider());
    await untilListening(redis, 1);
    waiter.giveUp();
    await untilQueued(0);
    expect(Number(await redis.cli('pttl', 'lock:key'))).toBeLessThan(50_000);
  });

  test('a holder with a queue behind it can renew and confirm', async () => {
    const { held } = await queueUp(await newProvider());
    await redis.cli('pexpire', 'lock:key', '50000');
    await held.confirm?.();
    expect(Number(await redis.cli('pttl', 'lock:key'))).toBeGreaterThan(500_000);
    expect(await listeningWaiters(redis)).toHaveLength(1);
  });

  test('a waiter that gives up just as the key is handed to it passes it on', async () => {
    const network = await closedAfterTest(startProxy(redis));
    const { held, waiters } = await queueUp(await newProvider(ONLY_WOKEN, network.url), await newProvider());
    network.holdBack('replies');
    await held.release();
    waiters[0].giveUp();
    await (await waiters[1].lease).release();
    network.letThrough();
    await expect(waiters[0].lease).rejects.toThrow('gave up');
    await untilEmpty();
  });

  test('a waiter whose connections have closed is passed over at once', async () => {
    const network = await startProxy(redis);
    const { held, waiters } = await queueUp(await newProvider(ONLY_WOKEN, network.url), await newProvider());
    await network.close();
    await eventually(async () => (await subscribers()) === 1);
    await held.release();
    expect((await waiters[1].lease).token).toBeGreaterThan(held.token as bigint);
  });

  test('a waiter that has stopped checking is passed over, though it still listens', async () => {
    const network = await closedAfterTest(startProxy(redis));
    const stalled = await newProvider(QUICK_CHECKS, network.url);
    const { held, waiters } = await queueUp(stalled, await newProvider());
    network.holdBack('requests');
    await eventually(async () => Date.now() > Number((await lines())[1].split(' ')[4]) + 1);
    await held.release();
    const second = await waiters[1].lease;
    network.letThrough();
    await second.release();
    expect((await waiters[0].lease).token).toBeGreaterThan(second.token as bigint);
  });

  test('a grant that arrives after it has expired is not believed', async () => {
    const network = await closedAfterTest(startProxy(redis));
    const late = await newProvider({ ...ONLY_WOKEN, ttlMs: 300 }, network.url);
    const { held, waiters } = await queueUp(late);
    network.holdBack('replies');
    await held.release();
    await untilEmpty();
    const successor = await take(await newProvider());
    network.letThrough();
    await untilListening(redis, 1);
    await successor.release();
    expect((await waiters[0].lease).token).toBeGreaterThan(successor.token as bigint);
  });

  test('a lost wake-up is made up for by the next check, and the subscription is replaced', async () => {
    const { waiters } = await queueUp(await newProvider(QUICK_CHECKS));
    const id = (await lines())[1].split(' ')[0];
    // A hand-over without its message.
    await redis.cli('set', 'lock:key', `${id} ${NAME}`, 'px', '5000');
    await waiters[0].lease;
    expect(Number(await redis.cli('pttl', 'lock:key'))).toBeGreaterThan(500_000);
    await eventually(async () => (await subscribers()) === 0);
  });

  test('a waiter whose subscription is cut subscribes again, and keeps its place', async () => {
    const { held, waiters } = await queueUp(await newProvider(), await newProvider());
    const ids = async () => (await lines()).map((line) => line.slice(0, 36));
    const before = await ids();
    await redis.cli('config', 'resetstat');
    await redis.cli('client', 'kill', 'type', 'pubsub');
    await eventually(async () => (await callsOf(redis, 'publish')) === 2);
    await untilListening(redis, 2);
    expect(await ids()).toEqual(before);
    await held.release();
    await (await waiters[0].lease).release();
    await waiters[1].lease;
  });

  test('after a restart, a waiter gets the key or is told of the failure, and the next wait works', async () => {
    const provider = await newProvider({ ttlMs: 600_000, timing: { checkMs: 100, commandMs: 20_000 } });
    const { held, waiters } = await queueUp(provider);
    await redis.restart();
    // node-redis rejects a command that was under way.
    const lease = await waiters[0].lease.catch(() => waitFor(provider).lease);
    expect(lease.token).toBeGreaterThan(held.token as bigint);
    await expect(held.confirm?.()).rejects.toThrow('no longer had it');
    waitFor(provider);
    await untilListening(redis, 1);
  });

  test('a wait fails when Redis goes silent, and leaves no place behind', async () => {
    const { waiters } = await queueUp(await newProvider({ timing: { checkMs: 50, commandMs: 500 } }));
    redis.pause();
    await expect(waiters[0].lease).rejects.toThrow("Redis didn't answer within 500 ms");
    redis.resume();
    await untilQueued(0);
  });

  test('a key is handed over while Redis is out of memory', async () => {
    const { held, waiters } = await queueUp(await newProvider());
    await redis.cli('config', 'set', 'maxmemory', '1');
    await held.release();
    await (await waiters[0].lease).release();
    await untilEmpty();
  });

  test.each([
    ['a process of format 1', '3f2b8c1e-7d4a-4e6b-9c1d-5a8e2f7b4c90'],
    ['another program', 'someone\nelse'],
  ])('a key that %s holds is polled, and its value is left alone', async (_who, value) => {
    await redis.cli('set', 'lock:key', value, 'px', '600000');
    const provider = await newProvider();
    const waiter = waitFor(provider);
    await eventually(async () => (await callsOf(redis, 'eval')) > 5);
    expect([await redis.cli('get', 'lock:key'), await provider.holderOf('key')]).toEqual([value, undefined]);
    await redis.cli('del', 'lock:key');
    await waiter.lease;
  });

  describe('a user with an ACL', () => {
    async function providerWith(rules: string) {
      await redis.cli('acl', 'setuser', 'app', 'on', '>secret', ...rules.split(' '));
      // The clients themselves send these.
      await redis.cli('acl', 'setuser', 'app', '+ping', '+info');
      return newProvider(ONLY_WOKEN, redis.url.replace('//', '//app:secret@'));
    }
    const documented = String(/ACL SETUSER app (.*)/.exec(reference)?.[1]);

    test("can do everything with the docs' rules", async () => {
      const [first, second] = [await providerWith(documented), await providerWith(documented)];
      const held = await take(first);
      const waiter = waitFor(second);
      await untilListening(redis, 1);
      await held.confirm?.();
      expect(await second.holderOf('key')).toContain(`process ${process.pid}`);
      await held.release();
      await (await waiter.lease).releaseAfter?.(1);
      for (const key of ['key', '}']) {
        const read = { mode: 'read' } as const;
        const readers = [await waitFor(first, key, read).lease, await take(second, key, read)];
        await readers[0].confirm?.();
        expect(await first.holderOf(key)).toContain(`process ${process.pid}`);
        for (const reader of readers) await reader.release();
      }
      await untilEmpty();
    });

    test.each(['resetchannels', '-subscribe', '-publish', '-pubsub'])(
      'polls in its place in the queue under %s',
      async (denial) => {
        const provider = await providerWith(`${documented} ${denial}`);
        const held = await take(provider);
        const waiter = waitFor(provider);
        await eventually(async () =>
          /subscribe|lock-waiter|publish|pubsub/.test(await redis.cli('acl', 'log')),
        );
        await untilQueued(1);
        await held.release();
        expect(await provider.tryAcquire('key')).toBeUndefined();
        await waiter.lease;
        await eventually(async () => (await subscribers()) === 0);
      },
    );

    test('polls with only the commands that a free key needs', async () => {
      const provider = await providerWith('~lock:* +eval +get +set +del +pexpire +time');
      const held = await take(provider);
      const waiter = waitFor(provider);
      await eventually(async () => (await callsOf(redis, 'eval')) > 5);
      await held.release();
      await (await waiter.lease).release();
      await untilEmpty();
    });
  });

  describe("the provider's own connection", () => {
    const connections = async () => (await redis.cli('client', 'list')).split('\n').length - 1;

    test('is one for any number of keys, which cost a command each for every check', async () => {
      const [holder, provider] = [await newProvider(), await newProvider()];
      const keys = Array.from({ length: 200 }, (_, i) => `key${i}`);
      const held = await Promise.all(keys.map((key) => take(holder, key)));
      const waiters = keys.map((key) => waitFor(provider, key));
      for (const key of keys) await untilListening(redis, 1, `lock:${key}`);
      await redis.cli('config', 'resetstat');
      await sleep(50);
      expect([await connections(), await callsOf(redis, 'eval')]).toEqual([3, 0]);
      await Promise.all(held.map((lease) => lease.release()));
      await Promise.all(waiters.map(async ({ lease }) => (await lease).release()));
      await untilEmpty();
    });

    test('closes when it is idle', async () => {
      const { held, waiters } = await queueUp(await newProvider(QUICK_CHECKS));
      await held.release();
      await waiters[0].lease;
      await eventually(async () => (await connections()) === 2);
    });

    test('closes at close(), after which a waiter polls in its place', async () => {
      const provider = await newProvider();
      const { held, waiters } = await queueUp(provider, await newProvider());
      await provider.close();
      await untilListening(redis, 1);
      await eventually(async () => (await connections()) === 4);
      await held.release();
      await waiters[0].lease;
    });

    test('is not opened with maxConnections: 0', async () => {
      const held = await take(await newProvider());
      const waiter = waitFor(await newProvider({ ...ONLY_WOKEN, maxConnections: 0 }));
      await eventually(async () => (await callsOf(redis, 'eval')) > 5);
      expect(await connections()).toBe(2);
      await held.release();
      await waiter.lease;
    });

    test("ends with the user's client, so that the process can end", async () => {
      const { stdout } = await runScript(join(__dirname, 'fixtures', 'wait-and-quit.ts'), {
        args: [client, redis.url],
        timeoutMs: 30_000,
      });
      expect(stdout).toBe('done\n');
    });
  });
});

test("a pool, which can't be duplicated, polls", async () => {
  const pool = await closedAfterTest(createClientPool({ url: redis.url }));
  await pool.connect();
  const provider = new RedisLocks(pool, ONLY_WOKEN);
  const held = await take(provider);
  const waiter = waitFor(provider);
  await untilQueued(1);
  await held.release();
  expect((await waiter.lease).token).toBeGreaterThan(held.token as bigint);
});

test('polling 200 keys sends a few hundred commands a second', async () => {
  const keys = Array.from({ length: 200 }, (_, i) => `key${i}`);
  await redis.cli('mset', ...keys.flatMap((key) => [`lock:${key}`, 'someone']));
  const provider = await openProvider('ioredis', redis.url, { maxConnections: 0 });
  for (const key of keys) waitFor(provider, key);
  await eventually(async () => (await callsOf(redis, 'eval')) >= 300);
  const startedAt = performance.now();
  await redis.cli('config', 'resetstat');
  await sleep(300);
  expect((await callsOf(redis, 'eval')) / ((performance.now() - startedAt) / 1000)).toBeLessThan(700);
});

test('a holder has its name in the lock, as one word, and renews while Redis is out of memory', async () => {
  const hostname = jest.spyOn(os, 'hostname').mockReturnValue('web 1:\n');
  const provider = await openProvider('ioredis', redis.url, ONLY_WOKEN).finally(() => hostname.mockRestore());
  const other = await openProvider('ioredis', redis.url, ONLY_WOKEN);
  const held = await take(provider);
  const waiter = waitFor(other);
  await untilListening(redis, 1);
  const [holder, ...queue] = await lines();
  await redis.cli('config', 'set', 'maxmemory', '1');
  await held.confirm?.();
  await held.confirm?.();
  expect(await lines()).toEqual([`${holder.slice(0, 36)} web_1__:${process.pid}`, ...queue]);
  expect(await other.holderOf('key')).toBe(`web_1__, process ${process.pid}`);
  await held.release();
  const lease = await waiter.lease;
  expect(await provider.holderOf('key')).toBe(`${HOST}, process ${process.pid}`);
  await lease.release();
  expect(await redis.cli('dbsize')).toBe('0');
});

test('a holder with no queue releases with one command', async () => {
  const held = await take(await openProvider('ioredis', redis.url));
  await held.confirm?.();
  await redis.cli('config', 'resetstat');
  await held.release();
  expect([await callsOf(redis, 'eval'), await redis.cli('dbsize')]).toEqual([1, '0']);
});
