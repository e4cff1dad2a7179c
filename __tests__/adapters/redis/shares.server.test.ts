/** Permits and read locks in Redis. The provider is called directly. */
import type { Share } from 'context-decorators';
import { closedAfterTest } from '../../support/servers-cleanup.js';
import { startProxy } from '../../support/servers-proxy.js';
import { eventually, type RedisServer } from '../../support/servers.js';
import {
  callsOf,
  ONLY_WOKEN,
  openProvider,
  startOwnRedis,
  take,
  untilListening,
  waitFor,
  type Options,
} from './tools.js';

const READ: Share = { mode: 'read' };
const TWO: Share = { mode: 'limit', permits: 2 };

let redis: RedisServer;
beforeEach(async () => {
  redis = await startOwnRedis();
});

const newProvider = (options: Options = ONLY_WOKEN, url = redis.url) => openProvider('ioredis', url, options);
/** Runs a command on the set of the key's shares, whose name is no text. */
const onSet = (...words: string[]) =>
  redis.cli(
    'eval',
    String.raw`return redis.call(ARGV[1], 'lock:key\255{lock:key}', unpack(ARGV, 2))`,
    '0',
    ...words,
  );
const twoReaders = async () => [
  await take(await newProvider(), 'key', READ),
  await take(await newProvider(), 'key', READ),
];

test('one share is a line, several are a set that expires with the lock, and none leaves nothing', async () => {
  const provider = await newProvider();
  const first = await take(provider, 'key', READ);
  const line = await redis.cli('get', 'lock:key');
  expect(line).toMatch(/^\w{8}-\w{4}-8\w{3}-c\w{3}-\w{12} \S+$/);
  const second = await take(provider, 'key', READ);
  expect(await redis.cli('get', 'lock:key')).toBe('00000000-0000-8000-c000-000000000000');
  expect((await onSet('zrange', '0', '-1')).split('\n')).toEqual(expect.arrayContaining([line]));
  expect(Number(await onSet('pttl'))).toBeGreaterThan(500_000);
  expect(await provider.holderOf('key')).toContain(`process ${process.pid}`);
  await Promise.all([first.release(), second.release()]);
  expect(await redis.cli('dbsize')).toBe('0');

  await take(provider, 'key', TWO);
  expect(await redis.cli('keys', '*')).toBe('lock:key\0limit');
  expect([await provider.holderOf('key'), await provider.holderOf('key', TWO)]).toEqual([
    undefined,
    expect.any(String),
  ]);
});

test('a release lets in the readers at the front together, and stops at a writer', async () => {
  const writer = await take(await newProvider());
  const waiters = [];
  for (const share of [READ, READ, undefined, READ]) {
    waiters.push(waitFor(await newProvider(), 'key', share));
    await untilListening(redis, waiters.length);
  }
  await writer.release();
  await Promise.all([waiters[0].lease, waiters[1].lease]);
  await untilListening(redis, 2);
  waiters[2].giveUp();
  await waiters[3].lease;
});

test("a dead holder's permit goes to a waiter as it expires, while the other stays", async () => {
  const network = await closedAfterTest(startProxy(redis));
  const staying = await take(await newProvider(), 'key', TWO);
  const dead = await take(await newProvider({ ttlMs: 300 }, network.url), 'key', TWO);
  network.holdBack('requests');
  const next = await waitFor(await newProvider(), 'key', TWO).lease;
  expect([dead.signal?.aborted, await (await newProvider()).tryAcquireShared('key', TWO)]).toEqual([
    true,
    undefined,
  ]);
  network.letThrough();
  await dead.release();
  await Promise.all([staying.confirm?.(), next.confirm?.()]);
});

test('a reader with a short TTL is renewed, and shortens no other', async () => {
  const long = await take(await newProvider(), 'key', READ);
  const short = await take(await newProvider({ ttlMs: 900 }), 'key', READ);
  await redis.cli('config', 'resetstat');
  await eventually(async () => (await callsOf(redis, 'eval')) > 3);
  expect(Number(await redis.cli('pttl', 'lock:key'))).toBeGreaterThan(500_000);
  await Promise.all([long.confirm?.(), short.confirm?.()]);
});

test.each(['string', 'set'])('if the %s is deleted, its readers have lost the key', async (name) => {
  const readers = await twoReaders();
  await (name === 'set' ? onSet('del') : redis.cli('del', 'lock:key'));
  const provider = await newProvider();
  // Without the set, nobody knows how many hold the key, so it stays taken until it expires.
  if (name === 'set')
    expect([await provider.tryAcquire('key'), await provider.tryAcquireShared('key', READ)]).toEqual([
      undefined,
      undefined,
    ]);
  else await twoReaders();
  for (const reader of readers) await expect(reader.confirm?.()).rejects.toThrow('no longer had it');
});

test('a share that is alone again goes back to the short scripts', async () => {
  const provider = await newProvider();
  for (const lease of [await take(provider, 'key', TWO), await take(provider, 'key', TWO)])
    await lease.release();
  await (await take(provider, 'key', TWO)).release();
  await redis.cli('config', 'resetstat');
  await (await take(provider, 'key', TWO)).release();
  expect(await Promise.all(['eval', 'get', 'set'].map((name) => callsOf(redis, name)))).toEqual([2, 1, 1]);
});

test('a try that is sent twice takes one permit', async () => {
  const network = await closedAfterTest(startProxy(redis));
  const provider = await newProvider(ONLY_WOKEN, network.url);
  const three: Share = { mode: 'limit', permits: 3 };
  await take(provider, 'key', three);
  network.loseNextReply();
  await waitFor(provider, 'key', three).lease;
  await take(provider, 'key', three);
  expect(await provider.tryAcquireShared('key', three)).toBeUndefined();
});

test('shares are renewed, released and handed over while Redis is out of memory', async () => {
  const readers = await twoReaders();
  const writer = waitFor(await newProvider());
  await untilListening(redis, 1);
  await redis.cli('config', 'set', 'maxmemory', '1');
  for (const reader of readers) await reader.confirm?.().then(() => reader.release());
  await (await writer.lease).release();
  expect(await redis.cli('dbsize')).toBe('0');
});

test('a hand-over that the ACL stops halfway grants nothing', async () => {
  const writer = await take(await newProvider());
  const readers = [];
  while (readers.length < 2) {
    readers.push(waitFor(await newProvider(), 'key', READ));
    await untilListening(redis, readers.length);
  }
  await redis.cli('acl', 'setuser', 'default', '-@sortedset');
  await redis.cli('config', 'resetstat');
  await expect(writer.release()).rejects.toThrow(/can't run|no permissions/);
  // The key is free, so a reader that was told that it has the key would run beside the next writer.
  expect([await redis.cli('dbsize'), await callsOf(redis, 'publish')]).toEqual(['0', 0]);
});

test("a key's shares need no key pattern beyond the prefix, and clash with no other lock", async () => {
  await redis.cli('acl', 'setuser', 'default', 'resetkeys', '~lock:*');
  const provider = await newProvider();
  for (const ending of [':shares', '\xff', '\ufffd']) await take(provider, `key${ending}{lock:key}`);
  for (const reader of await twoReaders()) await expect(reader.confirm?.()).resolves.toBeUndefined();
});

test.each<Share>([READ, { mode: 'limit', permits: 1000 }])(
  '1,000 holders of %j cost two commands each, on a lock of one line',
  async (share) => {
    const provider = await newProvider();
    const leases = [];
    while (leases.length < 1000) leases.push(await take(provider, 'key', share));
    expect(await redis.cli('strlen', share === READ ? 'lock:key' : 'lock:key\0limit')).toBe('36');
    expect(
      await (share === READ ? provider.tryAcquire('key') : provider.tryAcquireShared('key', share)),
    ).toBeUndefined();
    await Promise.all(leases.map((lease) => lease.release()));
    expect(await callsOf(redis, 'eval')).toBeLessThan(2010);
    expect(await redis.cli('dbsize')).toBe('0');
  },
);
