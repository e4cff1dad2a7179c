/** The only file that knows whether the wallet runs on real servers. */
import { PGlite } from '@electric-sql/pglite';
import { Logger } from '@nestjs/common';
import type { AsyncExitStack, Lease, LockProvider } from 'context-decorators';
import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool, types } from 'pg';
import { pgliteDriver } from '../drivers/pglite.js';

/** `LockProvider` as a class, so that Nest can inject it by type. */
export abstract class Locks implements LockProvider {
  abstract tryAcquire(key: string): Promise<Lease | undefined>;
}

export function openDatabase(url: string | undefined, stack: AsyncExitStack): Transactions<PgHandle> {
  if (!url) {
    const pglite = new PGlite();
    stack.callback(() => pglite.close());
    return new Transactions(pgliteDriver(pglite));
  }
  types.setTypeParser(types.builtins.INT8, Number);
  const pool = new Pool({
    connectionString: url,
    connectionTimeoutMillis: 10_000,
    // A process that stalls loses its leases by itself. This makes it lose its row locks too.
    idle_in_transaction_session_timeout: 30_000,
  });
  pool.on('error', (error) => Logger.warn(String(error), 'PostgreSQL'));
  stack.callback(() => pool.end());
  return new Transactions(pgDriver(pool));
}

export function openLocks(url: string | undefined, stack: AsyncExitStack): LockProvider {
  // Callers queue in the process before a provider is asked, so one that always agrees gives in-process locks.
  if (!url) return { tryAcquire: () => Promise.resolve({ release: () => undefined }) };
  const redis = new Redis(url);
  redis.on('error', (error) => Logger.warn(String(error), 'Redis'));
  stack.callback(() => redis.disconnect());
  // `ttlMs` is shorter than a caller's wait, so a dead process's locks expire before the caller gives up.
  const locks = new RedisLocks(redis, { ttlMs: 5000, prefix: 'wallet:' });
  stack.callback(() => locks.close());
  return locks;
}
