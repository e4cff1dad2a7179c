import assert from 'node:assert/strict';
import { limited, locked } from 'context-decorators';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { Mutex, Semaphore } from 'redis-semaphore';
import { exclusively, serverUrl, service, workload } from '../kit.mjs';

const redis = new Redis(serverUrl());

async function onRedis(instance, releaseCommand = 'del') {
  await redis.config('RESETSTAT');
  const { verify, ...rest } = workload(instance, { isAsync: true });
  return {
    ...rest,
    async verify() {
      const calls = verify();
      assert.match(await redis.info('commandstats'), new RegExp(`cmdstat_${releaseCommand}:calls=${calls},`));
      await redis.quit();
    },
  };
}

function guardedBy(decorator) {
  class Guarded {}
  Guarded.prototype.work = exclusively;
  return service(Guarded, decorator);
}

const holding = (newLock) => ({
  async work(n) {
    const lock = newLock();
    await lock.acquire();
    try {
      return await exclusively(n);
    } finally {
      await lock.release();
    }
  },
});

export const ours = () => onRedis(guardedBy(locked({ key: 'bench', provider: new RedisLocks(redis) })));

export const ourPermit = () =>
  onRedis(guardedBy(limited({ key: 'bench', permits: 3, provider: new RedisLocks(redis) })));

// The interval is its default.
export const redisSemaphore = () => onRedis(holding(() => new Mutex(redis, 'bench', { retryInterval: 10 })));

export const redisSemaphorePermit = () =>
  onRedis(
    holding(() => new Semaphore(redis, 'bench', 3)),
    'zrem',
  );
