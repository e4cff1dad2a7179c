/** Processes of each released stored format, on a key with today's readers and writers. */
import type { Lease, Share } from 'context-decorators';
import { Pool } from 'pg';
import { afterThisFile, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect } from '../support/servers-clients.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually, startRedis } from '../support/servers.js';
import { releasedClient, type Hold } from './contract-formats.js';
import { advisoryWaiters, redisWaiters } from './contract-tools.js';
import type { WaitingProvider } from './contract-waiting.js';

const servers = {} as Record<'ioredis' | 'pg', { url: string; countWaiters: () => Promise<number> }>;
const READ: Share = { mode: 'read' };

beforeAll(async () => {
  const [redis, postgres] = await Promise.all([shared(startRedis()), sharedDatabase('postgres')]);
  const admin = new Pool({ connectionString: postgres.url });
  afterThisFile(() => admin.end());
  servers.ioredis = { url: redis.url, countWaiters: () => redisWaiters(redis) };
  servers.pg = { url: postgres.url, countWaiters: () => advisoryWaiters(admin) };
});

describe.each([
  [1, 'ioredis'],
  [2, 'ioredis'],
  [1, 'pg'],
  [2, 'pg'],
] as const)('format %s on %s', (format, client) => {
  const newProvider = async () =>
    (await closedAfterTest(connect(client, servers[client].url))).provider as WaitingProvider;
  const newOld = () => releasedClient(format, servers[client].url);
  const { signal } = new AbortController();

  function expectRisingTokens(...holds: (Hold | Lease | undefined)[]) {
    const tokens = holds.flatMap((hold) => hold?.token ?? []);
    expect(tokens.length).toBeGreaterThan(1);
    expect(tokens.filter((token, i) => i > 0 && token <= tokens[i - 1])).toEqual([]);
  }

  test('a writer and the released client exclude each other, and tokens rise', async () => {
    const [provider, old] = [await newProvider(), newOld()];
    const first = await provider.tryAcquire('key');
    expect(await old.tryAcquire('key')).toBeUndefined();
    const [second] = await Promise.all([old.acquire('key'), first?.release()]);
    expect(await provider.tryAcquire('key')).toBeUndefined();
    const [third, wasHeld] = await Promise.all([provider.acquire('key', { signal }), second.release()]);
    expect([wasHeld, await old.tryAcquire('key')]).toEqual([true, undefined]);
    await third?.release();
    expectRisingTokens(first, second, third);
  });

  test('readers and the released client exclude each other, until the last reader has gone', async () => {
    const [a, b, old] = [await newProvider(), await newProvider(), newOld()];
    const readers = [await a.tryAcquireShared('key', READ), await b.tryAcquireShared('key', READ)];
    for (const reader of readers) {
      expect(await old.tryAcquire('key')).toBeUndefined();
      await reader?.release();
    }
    const hold = await old.acquire('key');
    expect(await a.tryAcquireShared('key', READ)).toBeUndefined();
    const waiting = Promise.all([a, b].map((provider) => provider.acquireShared('key', READ, { signal })));
    if (format === 2) await eventually(async () => (await servers[client].countWaiters()) === 2);
    expect(await hold.release()).toBe(true);
    const later = await waiting;
    expect(await old.tryAcquire('key')).toBeUndefined();
    for (const reader of later) await reader?.release();
    expectRisingTokens(...readers, hold, later[0]);
  });

  if (format === 2)
    test('the released client queues behind readers, and a later reader behind it', async () => {
      const [a, b, late] = [await newProvider(), await newProvider(), await newProvider()];
      const readers = [await a.tryAcquireShared('key', READ), await b.tryAcquireShared('key', READ)];
      const waiting = newOld().acquire('key');
      await eventually(async () => (await servers[client].countWaiters()) === 1);
      expect(await late.tryAcquireShared('key', READ)).toBeUndefined();
      for (const reader of readers) await reader?.release();
      expect(await (await waiting).release()).toBe(true);
    });
});
