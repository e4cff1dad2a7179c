import assert from 'node:assert/strict';
import { locked } from 'context-decorators';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { Mutex } from 'redis-semaphore';
import { exclusively, serverUrl, service, workload } from '../kit.mjs';

const redis = new Redis(serverUrl());

async function onRedis(instance) {
  await redis.config('RESETSTAT');
  const { verify, ...rest } = workload(instance, { isAsync: true });
  return {
    ...rest,
    async verify() {
      const calls = verify();
      assert.match(await redis.info('commandstats'), new RegExp(`cmdstat_del:calls=${calls},`));
      await redis.quit();
    },
  };
}

export function ours() {
  class Guarded {}
  Guarded.prototype.work = exclusively;
  return onRedis(service(Guarded, locked({ key: 'bench', provider: new RedisLocks(redis) })));
}

export const redisSemaphore = () =>
  onRedis({
    async work(n) {
      // Its default.
      const mutex = new Mutex(redis, 'bench', { retryInterval: 10 });
      await mutex.acquire();
      try {
        return await exclusively(n);
      } finally {
        await mutex.release();
      }
    },
  });
