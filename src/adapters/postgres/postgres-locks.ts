import { createHash } from 'node:crypto';
import type { Pool } from 'pg';
import type { Lease, LockProvider } from '../../locking/provider.js';
import { LockSession } from './lock-session.js';
import { checkPool } from './pool.js';

/**
 * Locks across processes, as PostgreSQL advisory locks. They share one connection with the pool's settings but
 * outside the pool, where they could starve the queries that they guard. It closes when no lock is in use.
 *
 * @example
 * import { Pool } from 'pg';
 * const provider = new PostgresLocks(new Pool());
 * await within(lock('report', { provider }), async () => console.log('on one replica at a time'));
 */
export class PostgresLocks implements LockProvider {
  private session: LockSession | undefined;

  constructor(private readonly pool: Pool) {
    checkPool('new PostgresLocks', pool);
  }

  tryAcquire(key: string): Promise<Lease | undefined> {
    if (!this.session?.isOpen) this.session = new LockSession(this.pool);
    return this.session.tryLock(advisoryId(key));
  }
}

/** A stored format, shared by old and new processes: the first 8 bytes of the key's SHA-256, signed big-endian. */
function advisoryId(key: string): bigint {
  return createHash('sha256').update(key, 'utf8').digest().readBigInt64BE();
}
