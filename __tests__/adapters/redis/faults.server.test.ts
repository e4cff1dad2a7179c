import { lock, locked, within, type LockProvider } from 'context-decorators';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import { attempt, holding, isFree, outcomeOf } from '../../locking/contract-tools.js';
import { afterThisTest, closedAfterTest } from '../../support/servers-cleanup.js';
import { startProxy } from '../../support/servers-proxy.js';
import { eventually, type RedisServer } from '../../support/servers.js';
import { callsOf, IMPATIENT, openProvider, startOwnRedis, type Options } from './tools.js';

let redis: RedisServer;
beforeEach(async () => {
  redis = await startOwnRedis();
});

const keyCount = async () => Number(await redis.cli('dbsize'));
const scriptsRun = () => callsOf(redis, 'eval');

function skippingJob(provider: LockProvider) {
  class Job {
    @locked({ key: 'key', provider, ifBusy: 'skip' })
    async run(): Promise<string | undefined> {
      return 'ran';
    }
  }
  return () => outcomeOf(new Job().run());
}

describe.each(['ioredis', 'node-redis'] as const)('%s', (client) => {
  const newProvider = (options?: Options, url = redis.url) => openProvider(client, url, options);

  async function behindProxy(options?: Options) {
    const network = await closedAfterTest(startProxy(redis));
    return { network, provider: await newProvider(options, network.url) };
  }

  test('a restart mid-body aborts the signal and fails the call, and the next token is still higher', async () => {
    const provider = await newProvider({ ttlMs: 1500 });
    const first = await holding('key', { provider });
    await redis.restart();
    const successor = await holding('key', { provider: await newProvider() });
    expect(successor.token).toBeGreaterThan(first.token);
    expect((await first.lost()).name).toBe('LockLostError');
    expect([await first.finish(), await successor.finish()]).toEqual(['LockLostError', 'ran']);
    expect(await attempt('key', { provider })).toBe('ran');
  });

  test('a restart that no renewal has met yet still fails the call', async () => {
    const holder = await holding('key', { provider: await newProvider({ ttlMs: 600_000 }) });
    await redis.restart();
    expect(await holder.finish()).toBe('LockLostError');
  });

  test('while Redis is down, every kind of caller gets LockUnavailableError, and leaves no lock for its return', async () => {
    const provider = await newProvider(IMPATIENT);
    const job = skippingJob(provider);
    await redis.kill();
    const outcomes = await Promise.all([
      job(),
      job(),
      attempt('key', { provider, timeoutMs: 1000 }),
      attempt('waits', { provider }),
      attempt('waits briefly', { provider, timeoutMs: 200 }),
      attempt('never waits', { provider, timeoutMs: 0 }),
      attempt('throws', { provider, ifBusy: 'throw' }),
    ]);
    expect(outcomes).toEqual(Array(7).fill('LockUnavailableError'));

    await redis.restart();
    await eventually(async () => (await job()) === 'ran');
    expect(await keyCount()).toBe(0);
  });

  test("when the release fails, a body's error wins, and a good body's result stands", async () => {
    const reported: unknown[] = [];
    const options = {
      provider: await newProvider(IMPATIENT),
      onReleaseError: (_error: unknown, key: string) => reported.push(key),
    };
    const [good, bad] = [await holding('good', options), await holding('bad', options)];
    await redis.kill();
    const error = new Error('declined');
    const [result, thrown] = await Promise.all([good.finish(), bad.fail(error)]);
    expect(thrown).toBe(error);
    expect({ result, reported }).toEqual({ result: 'ran', reported: ['good'] });
  });

  test('a holder cut off from Redis gives up its lease, with no answer to tell it so', async () => {
    const { network, provider } = await behindProxy({ ttlMs: 600 });
    const holder = await holding('key', { provider });
    network.holdBack('requests');
    const successor = await holding('key', { provider: await newProvider() });
    expect((await holder.lost()).name).toBe('LockLostError');
    network.letThrough();
    expect([await holder.finish(), await successor.finish()]).toEqual(['LockLostError', 'ran']);
  });

  test.each([
    ['its waiter', 100, { ttlMs: 600_000 }],
    ['the provider', 10_000, IMPATIENT],
  ])('an acquire that succeeds after %s gave up is released', async (_who, timeoutMs, options) => {
    const { network, provider } = await behindProxy(options);
    network.holdBack('requests');
    expect(await attempt('key', { provider, timeoutMs })).toBe('LockUnavailableError');
    network.letThrough();
    await eventually(async () => (await scriptsRun()) === 2);
    expect(await redis.cli('info', 'commandstats')).toContain('cmdstat_del:calls=1');
    expect(await keyCount()).toBe(0);
  });

  test("the body doesn't run on a lease that ran out before the answer came", async () => {
    const { network, provider } = await behindProxy({ ttlMs: 300 });
    const body = jest.fn(async () => 'ran');
    network.holdBack('replies');
    const late = within(lock('key', { provider }), body);
    await eventually(network.hasHeldBack);
    const successor = await holding('key', { provider: await newProvider() });
    network.letThrough();
    expect(await outcomeOf(late)).toBe('LockLostError');
    expect(body).not.toHaveBeenCalled();
    expect(await successor.finish()).toBe('ran');
  });

  test('a lost reply to an acquire leaves no lock behind', async () => {
    const { network, provider } = await behindProxy({ ttlMs: 600_000 });
    network.loseNextReply();
    // ioredis sends the command again, and node-redis rejects it.
    const expected = client === 'ioredis' ? 'ran' : 'LockUnavailableError';
    expect(await attempt('key', { provider, ifBusy: 'throw' })).toBe(expected);
    await eventually(async () => (await keyCount()) === 0);
  });

  test('a lost reply to a release is reported, the result stands, and the key is free', async () => {
    const { network, provider } = await behindProxy({ ttlMs: 600_000 });
    const reported: unknown[] = [];
    const holder = await holding('key', { provider, onReleaseError: (_error, key) => reported.push(key) });
    network.loseNextReply();
    expect([await holder.finish(), reported]).toEqual(['ran', ['key']]);
    expect(await isFree('key', provider)).toBe(true);
  });

  test('a Redis that refuses writes is unavailable, not busy', async () => {
    const job = skippingJob(await newProvider());
    await redis.cli('config', 'set', 'maxmemory', '1');
    expect(await job()).toBe('LockUnavailableError');
  });
});

test('a client without an offline queue, or one never connected, is unavailable with its own error as the cause', async () => {
  const unqueued = new Redis(redis.url, { enableOfflineQueue: false, lazyConnect: true });
  afterThisTest(() => unqueued.disconnect());
  for (const client of [unqueued, createClient({ url: redis.url })]) {
    await expect(holding('key', { provider: new RedisLocks(client) })).rejects.toMatchObject({
      name: 'LockUnavailableError',
      cause: { message: expect.stringMatching(/enableOfflineQueue|closed/) as unknown },
    });
  }
});

describe('without an offline queue, an acquire whose connection drops leaves no lock behind', () => {
  async function dropDuringAcquire(provider: RedisLocks, network: { loseNextReply(): void }) {
    network.loseNextReply();
    await expect(provider.tryAcquire('key')).rejects.toThrow();
    expect(await keyCount()).toBe(1);
  }

  test('on ioredis, which sends it again after the provider has given up', async () => {
    const network = await closedAfterTest(startProxy(redis));
    const options = { enableOfflineQueue: false, lazyConnect: true, retryStrategy: () => 600_000 };
    const client = new Redis(network.url, options).on('error', () => undefined);
    afterThisTest(() => client.disconnect());
    await client.connect();
    await dropDuringAcquire(new RedisLocks(client, IMPATIENT), network);
    await client.connect();
    await eventually(async () => (await keyCount()) === 0);
  });

  test('on node-redis, which rejects it though it ran', async () => {
    const network = await closedAfterTest(startProxy(redis));
    const options = {
      url: network.url,
      disableOfflineQueue: true,
      socket: { reconnectStrategy: false as const },
    };
    const client = await createClient(options)
      .on('error', () => undefined)
      .connect();
    afterThisTest(() => client.destroy());
    await dropDuringAcquire(new RedisLocks(client, IMPATIENT), network);
    await client.connect();
    await eventually(async () => (await keyCount()) === 0);
  });
});
