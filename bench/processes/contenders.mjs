/** Each gives `hold(body, timeoutMs)`, which runs `body` under the lock, or gives `undefined` after a timeout. */
import { lock, LockTimeoutError, LockUnavailableError, within } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import pg from 'pg';
import { Mutex, TimeoutError } from 'redis-semaphore';

/** Commands that this process has sent, on any connection. */
export const sent = { commands: 0 };
for (const [prototype, name] of [
  [Redis.prototype, 'sendCommand'],
  [pg.Client.prototype, 'query'],
]) {
  const original = prototype[name];
  prototype[name] = function (...args) {
    sent.commands++;
    return original.apply(this, args);
  };
}

const { BENCH_REDIS_URL, BENCH_DATABASE_URL } = process.env;
if (!BENCH_REDIS_URL || !BENCH_DATABASE_URL) throw new Error('Use npm run bench, which starts the servers.');

const ours = (provider) => (body, timeoutMs) =>
  within(lock('bench', { provider, timeoutMs }), body).catch((error) => {
    // An overloaded machine can make the server look silent. That call isn't served either.
    if (!(error instanceof LockTimeoutError || error instanceof LockUnavailableError)) throw error;
  });

export const redisLocks = () => ours(new RedisLocks(new Redis(BENCH_REDIS_URL)));

export const postgresLocks = () =>
  ours(new PostgresLocks(new pg.Pool({ connectionString: BENCH_DATABASE_URL })));

export function redisSemaphore() {
  const redis = new Redis(BENCH_REDIS_URL);
  return async (body, acquireTimeout) => {
    const mutex = new Mutex(redis, 'bench', { acquireTimeout });
    try {
      await mutex.acquire();
    } catch (error) {
      if (error instanceof TimeoutError) return undefined;
      throw error;
    }
    try {
      return await body();
    } finally {
      await mutex.release();
    }
  };
}

/** Each caller waits on a connection of its own. Its time limit is on the wait for that connection. */
export function blockingLock() {
  const pool = new pg.Pool({ connectionString: BENCH_DATABASE_URL, max: 8 });
  return async (body, timeoutMs) => {
    pool.options.connectionTimeoutMillis = timeoutMs;
    const client = await pool.connect().catch((error) => {
      if (!error.message.includes('timeout')) throw error;
    });
    if (!client) return undefined;
    await client.query('SELECT pg_advisory_lock(1)');
    try {
      return await body();
    } finally {
      await client.query('SELECT pg_advisory_unlock(1)');
      client.release();
    }
  };
}
