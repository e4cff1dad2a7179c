/**
 * Locks on PostgreSQL. A key is an advisory lock, which a writer holds exclusively and readers share. A limit is one
 * advisory lock for each permit. A *target* is the key or limit that a request is for. Each target also has a *gate*,
 * one more advisory lock, for which its waiters queue. The waiter that holds the gate is next, and others give way to it.
 *
 * A *session* is one connection to the server, with the locks that it holds. The *shared* session tries, polls and
 * releases for all keys, and never blocks. Each of a few *blocking* sessions waits in the server's queue for one target.
 * A waiter that can't have a blocking session *polls*: it tries again every few milliseconds.
 *
 * Each file uses only those above it:
 * - lock-format.ts has the SQL of the locks.
 * - lock-connection.ts sends SQL in batches, and keeps a connection open while it is in use.
 * - lock-session.ts takes and releases locks on a connection, and opens the sessions.
 * - lock-fairness.ts lets other processes that poll get a busy key.
 * - lock-waits.ts waits for a busy target.
 */
import type { Pool } from 'pg';
import { checkCount, checkOptions } from '../../core/options.js';
import {
  KEY_SPACE,
  type AcquireOptions,
  type KeySpace,
  type Lease,
  type LockProvider,
  type Share,
} from '../../locking/provider.js';
import { noteClient } from '../../scope/clients.js';
import { pause } from '../../scope/wait.js';
import { checkPool } from './internals.js';
import { ClosedByUs, TIME_LIMITS, type TimeLimits } from './lock-connection.js';
import { Fairness } from './lock-fairness.js';
import { holderSql, processIn, targetOf, type LockTarget } from './lock-format.js';
import { LockSessions } from './lock-session.js';
import { LockWaits } from './lock-waits.js';

/**
 * Locks, read locks and limits across processes, as PostgreSQL advisory locks. A lease has a token that rises with the
 * server's clock. The provider's few connections have the pool's settings but are outside the pool, where they could
 * starve the queries that they guard. They close when no lock is in use.
 *
 * @example
 * import { Pool } from 'pg';
 * const provider = new PostgresLocks(new Pool());
 * await within(lock('report', { provider }), async () => console.log('on one replica at a time'));
 */
export class PostgresLocks implements LockProvider {
  private readonly sessions: LockSessions;
  private readonly fairness: Fairness;
  private readonly waits: LockWaits;

  constructor(
    private readonly pool: Pool,
    options: {
      /**
       * The most connections that it opens for waiting, beside the one that all keys share. Each waits in turn for
       * one busy key, and further busy keys are polled. @default 3; 0 behind a pooler such as PgBouncer
       */
      readonly maxConnections?: number;
      /** @internal */
      readonly limits?: Partial<TimeLimits>;
    } = {},
  ) {
    const where = 'new PostgresLocks';
    checkPool(where, pool);
    checkOptions(where, options, ['maxConnections', ...('limits' in Object(options) ? ['limits'] : [])]);
    if (options.maxConnections !== undefined) checkCount(where, 'maxConnections', options.maxConnections);
    noteClient(pool);
    this.sessions = new LockSessions(pool, { ...TIME_LIMITS, ...options.limits }, options.maxConnections);
    this.fairness = new Fairness(this.sessions);
    this.waits = new LockWaits(this.sessions, this.fairness);
  }

  tryAcquire(key: string): Promise<Lease | undefined> {
    return this.tryTarget(targetOf(key, undefined));
  }

  tryAcquireShared(key: string, share: Share): Promise<Lease | undefined> {
    return this.tryTarget(targetOf(key, share));
  }

  /**
   * Waits in the server's queue, or polls while there is no connection to wait on. It returns `undefined` only if
   * `close()` is called meanwhile.
   */
  acquire(key: string, options: AcquireOptions): Promise<Lease | undefined> {
    return this.waits.acquire(targetOf(key, undefined), options);
  }

  acquireShared(key: string, share: Share, options: AcquireOptions): Promise<Lease | undefined> {
    return this.waits.acquire(targetOf(key, share), options);
  }

  /** Returns a holder's host and process id, or else its backend's id. It returns `undefined` for a free key. */
  async holderOf(key: string, share?: Share): Promise<string | undefined> {
    const session = this.sessions.shared();
    const { canInspect } = await session.keepOpenFor(session.server);
    const holder = canInspect && (await session.selectActivity(holderSql(targetOf(key, share))));
    return holder ? (processIn(holder) ?? `PostgreSQL backend ${parseInt(holder)}`) : undefined;
  }

  /** Closes its connections now. Locks still held are lost. A call that is waiting, or a later one, connects again. */
  async close(): Promise<void> {
    this.waits.endAll();
    await this.sessions.close(new ClosedByUs('The PostgresLocks was closed.'));
  }

  /** @internal */
  [KEY_SPACE](): KeySpace {
    return [this.pool, ''];
  }

  private async tryTarget(target: LockTarget): Promise<Lease | undefined> {
    const streak = this.fairness.streakOf(target);
    const gapMs = this.fairness.gapLeftMs(streak);
    const session = this.sessions.shared();
    if (gapMs > 0) await session.keepOpenFor(pause(gapMs));
    const lease = await session.tryLock(target);
    return lease && this.fairness.watchRelease(target, lease, session, streak);
  }
}
