import type { Lease, Share } from 'context-decorators';
import type { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { afterThisTest, closedAfterTest } from '../../support/servers-cleanup.js';
import { connect, type ClientName, type ClientOptions } from '../../support/servers-clients.js';
import { eventually, startRedis, type RedisServer } from '../../support/servers.js';

export type Options = ClientOptions & ConstructorParameters<typeof RedisLocks>[1];

/** A waiter with these settings gets its key only by a message, since no check of its own comes in time. */
export const ONLY_WOKEN = { ttlMs: 600_000, timing: { checkMs: 200_000 } };

/** For a test that waits for the limit on a command. */
export const IMPATIENT = { ttlMs: 600_000, timing: { commandMs: 400 } };

/** A Redis that ends with the test. Its `cli` uses one connection, since a process for each look is slow. */
export async function startOwnRedis(): Promise<RedisServer> {
  const server = await startRedis();
  const admin = new Redis(server.url, { protocol: 2, retryStrategy: () => 10, maxRetriesPerRequest: null });
  admin.on('error', () => undefined);
  afterThisTest(() => (admin.disconnect(), server.stop()));
  async function cli(...words: string[]) {
    const [command, ...args] = words.filter((word) => word !== '-c');
    return [await admin.call(command, ...args)].flat(3).join('\n').trim();
  }
  return { ...server, cli };
}

/** A provider on a client of its own, which stands for a process. */
export async function openProvider(client: ClientName, url: string, options: Options = {}) {
  return closedAfterTest((await closedAfterTest(connect(client, url, options))).provider as RedisLocks);
}

export async function take(provider: RedisLocks, key = 'key', share?: Share) {
  const lease = await (share ? provider.tryAcquireShared(key, share) : provider.tryAcquire(key));
  if (!lease) throw new Error(`${key} is busy.`);
  return releasedAfterTest(lease);
}

/** Starts to wait for a key. The wait, or the lease that it gives, ends with the test. */
export function waitFor(provider: RedisLocks, key = 'key', share?: Share) {
  const controller = new AbortController();
  const lease = (
    share ? provider.acquireShared(key, share, controller) : provider.acquire(key, controller)
  ).then(releasedAfterTest);
  lease.catch(() => undefined);
  afterThisTest(() => controller.abort());
  return { lease, giveUp: () => controller.abort(new Error('gave up')) };
}

function releasedAfterTest(lease: Lease) {
  let isReleased = false;
  const release = lease.release.bind(lease);
  lease.release = () => ((isReleased = true), release());
  afterThisTest(() => isReleased || Promise.resolve(release()).catch(() => undefined));
  return lease;
}

/** The lines of the waiters that listen for a message. */
export async function listeningWaiters(redis: RedisServer, key = 'lock:key') {
  const [, ...waiters] = (await redis.cli('-c', 'get', key)).split('\n');
  return waiters.filter((line) => line.split(' ')[1] !== '-');
}

export function untilListening(redis: RedisServer, count: number, key?: string) {
  return eventually(async () => (await listeningWaiters(redis, key)).length === count);
}

export async function callsOf(redis: RedisServer, command: string) {
  const stats = await redis.cli('info', 'commandstats');
  return Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)?.[1] ?? 0);
}
