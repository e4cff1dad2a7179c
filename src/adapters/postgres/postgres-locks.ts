import type { Pool } from 'pg';
import { checkCount, checkOptions } from '../../core/options.js';
import { isObject } from '../../core/thenable.js';
import type { Lease, LockProvider } from '../../locking/provider.js';
import { ClosedByUs, type ServerFacts, type TimeLimits } from './lock-connection.js';
import { advisoryId, processIn } from './lock-format.js';
import { pause, Pollers, type Streak } from './lock-pollers.js';
import { ServerQueues } from './lock-queue.js';
import { LockSession } from './lock-session.js';
import { holderActivity } from './lock-views.js';
import { checkPool } from './pool.js';

const DEFAULT_CONNECTIONS = 3;
const LIMITS: TimeLimits = {
  silenceMs: 5000,
  heartbeatMs: 2000,
  lingerMs: 250,
  checkMs: 500,
  blockMs: 60_000,
};

/**
 * Locks across processes, as PostgreSQL advisory locks. Its few connections have the pool's settings but are outside
 * the pool, where they could starve the queries that they guard. They close when no lock is in use.
 *
 * @example
 * import { Pool } from 'pg';
 * const provider = new PostgresLocks(new Pool());
 * await within(lock('report', { provider }), async () => console.log('on one replica at a time'));
 */
export class PostgresLocks implements LockProvider {
  private readonly maxConnections: number | undefined;
  private readonly limits: TimeLimits;
  private readonly queues: ServerQueues;
  private readonly pollers = new Pollers(() => this.shared());
  private readonly waits = new Set<AbortController>();
  private session: LockSession | undefined;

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
    checkOptions(where, options, [
      'maxConnections',
      ...(isObject(options) && options.limits ? ['limits'] : []),
    ]);
    if (options.maxConnections !== undefined) checkCount(where, 'maxConnections', options.maxConnections);
    this.maxConnections = options.maxConnections;
    this.limits = { ...LIMITS, ...options.limits };
    this.queues = new ServerQueues(pool, this.limits, () => this.shared());
  }

  async tryAcquire(key: string): Promise<Lease | undefined> {
    const id = advisoryId(key);
    const streak = this.pollers.streakOf(id);
    const gapMs = this.pollers.gapMs(streak);
    const session = this.shared();
    if (gapMs > 0) await session.keepOpenFor(pause(gapMs));
    return this.watched(id, await session.tryLock(id), session, streak);
  }

  /**
   * Waits for the key in the server's queue, or polls for it while there is no connection to wait on. It gives
   * `undefined` only after `close()`.
   */
  acquire(key: string, { signal }: { readonly signal: AbortSignal }): Promise<Lease | undefined> {
    const wait = new AbortController();
    const giveUp = (): void => wait.abort(signal.reason);
    return new Promise<Lease | undefined>((resolve, reject) => {
      signal.throwIfAborted();
      signal.addEventListener('abort', giveUp);
      wait.signal.addEventListener('abort', () =>
        signal.aborted ? reject(signal.reason) : resolve(undefined),
      );
      this.waits.add(wait);
      this.waitFor(advisoryId(key), wait.signal)
        .then((lease) => (wait.signal.aborted ? lease.release() : resolve(lease)))
        .catch(reject);
    }).finally(() => {
      signal.removeEventListener('abort', giveUp);
      this.waits.delete(wait);
    });
  }

  /** Gives the holder's host and process id, or else its backend's id. It gives `undefined` for a free key. */
  async holderOf(key: string): Promise<string | undefined> {
    const session = this.shared();
    const { canInspect } = await session.keepOpenFor(session.connection.server);
    const holder = canInspect && (await holderActivity(session, advisoryId(key)));
    return holder ? (processIn(holder) ?? `PostgreSQL backend ${parseInt(holder)}`) : undefined;
  }

  /** Closes its connections now. Locks still held are lost. A call that is waiting, or a later one, connects again. */
  async close(): Promise<void> {
    const reason = new ClosedByUs('The PostgresLocks was closed.');
    for (const wait of this.waits) wait.abort(reason);
    await Promise.all([this.session?.connection.close(reason), this.queues.close(reason)]);
  }

  private async waitFor(id: bigint, signal: AbortSignal): Promise<Lease> {
    const streak = this.pollers.streakOf(id);
    const first = this.shared();
    const server = await first.keepOpenFor(first.connection.server);
    const maxWaiting = server.canQueue ? this.connectionLimit(server) : 0;
    if (streak.isPolled && maxWaiting > 0) await this.pollers.letPass(id, signal);
    for (;;) {
      signal.throwIfAborted();
      const place = this.queues.join(id, maxWaiting);
      const granted = await (place ? this.queues.wait(place, signal) : this.pollers.nextPoll());
      if (!granted) signal.throwIfAborted();
      const session = place && granted ? place.session : this.shared();
      const lease = await this.watched(id, granted ?? (await session.tryLock(id, !place)), session, streak);
      if (lease) return lease;
    }
  }

  private async watched(
    id: bigint,
    lease: Lease | undefined,
    session: LockSession,
    streak: Streak,
  ): Promise<Lease | undefined> {
    if (!lease) return undefined;
    const server = await session.connection.server;
    // A pooler gives a poller's backend to other clients between two polls.
    const canSeePollers = server.canInspect && !(server.isPooled && this.connectionLimit(server) === 0);
    return this.pollers.watch(id, lease, session, streak, canSeePollers);
  }

  /** Behind a pooler, each waiter would take a backend from the very queries that the holder needs to finish. */
  private connectionLimit({ isPooled }: ServerFacts): number {
    return this.maxConnections ?? (isPooled ? 0 : DEFAULT_CONNECTIONS);
  }

  /** The session that is never blocked. */
  private shared(): LockSession {
    if (!this.session?.connection.isOpen) this.session = new LockSession(this.pool, this.limits);
    return this.session;
  }
}
