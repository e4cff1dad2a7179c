/**
 * Each returns the kinds of hold that it has. `write`, `read` and `permit` take `(body, timeoutMs)`: they run `body`, or
 * return `undefined` after a timeout. `lead(body, signal)` runs `body` as the leader. `signal` aborts only while it does.
 */
import {
  abortOn,
  leader,
  limited,
  lock,
  LockTimeoutError,
  LockUnavailableError,
  within,
} from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import pg from 'pg';
import { Mutex, Semaphore, TimeoutError } from 'redis-semaphore';
import { service } from '../kit.mjs';
import { LEASE_MS, PERMITS } from './rows.mjs';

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

/** Returns a method that runs its argument under `decorator`. */
function under(decorator) {
  class Service {
    async work(body) {
      return body();
    }
  }
  const instance = service(Service, decorator);
  return (body) => instance.work(body);
}

function ours(provider, leadersProvider = provider) {
  const locking = (mode) => (body, timeoutMs) =>
    within(lock('bench', { provider, timeoutMs, ...mode }), body).catch((error) => {
      // An overloaded machine can make the server look silent. That call isn't served either.
      if (!(error instanceof LockTimeoutError || error instanceof LockUnavailableError)) throw error;
    });
  const lead = under(leader({ key: 'leader', provider: leadersProvider }));
  return {
    write: locking(),
    read: locking({ mode: 'read' }),
    permit: under(limited({ key: 'bench', permits: PERMITS, provider, timeoutMs: 60_000 })),
    lead: (body, signal) => within(abortOn(signal), () => lead(body)),
  };
}

export function redisLocks() {
  const redis = new Redis(BENCH_REDIS_URL);
  return ours(new RedisLocks(redis), new RedisLocks(redis, { ttlMs: LEASE_MS }));
}

export const postgresLocks = () =>
  ours(new PostgresLocks(new pg.Pool({ connectionString: BENCH_DATABASE_URL })));

export function redisSemaphore() {
  const redis = new Redis(BENCH_REDIS_URL);
  async function hold(lock, body) {
    try {
      await lock.acquire();
    } catch (error) {
      if (error instanceof TimeoutError) return undefined;
      throw error;
    }
    try {
      return await body();
    } finally {
      await lock.release();
    }
  }
  return {
    write: (body, acquireTimeout) => hold(new Mutex(redis, 'bench', { acquireTimeout }), body),
    permit: (body, acquireTimeout) => hold(new Semaphore(redis, 'bench', PERMITS, { acquireTimeout }), body),
    lead: (body) => hold(new Mutex(redis, 'rival', { acquireTimeout: 60_000, lockTimeout: LEASE_MS }), body),
  };
}

/** Each caller waits on a connection of its own. Its time limit is on the wait for that connection. */
export function blockingLock() {
  const pool = new pg.Pool({ connectionString: BENCH_DATABASE_URL, max: 8 });
  const locking = (kind) => async (body, timeoutMs) => {
    pool.options.connectionTimeoutMillis = timeoutMs;
    const client = await pool.connect().catch((error) => {
      if (!error.message.includes('timeout')) throw error;
    });
    if (!client) return undefined;
    await client.query(`SELECT pg_advisory_lock${kind}(1)`);
    try {
      return await body();
    } finally {
      await client.query(`SELECT pg_advisory_unlock${kind}(1)`);
      client.release();
    }
  };
  return { write: locking(''), read: locking('_shared'), lead: (body) => locking('')(body, 60_000) };
}
