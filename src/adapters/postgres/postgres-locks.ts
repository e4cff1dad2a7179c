/**
 * Locks on PostgreSQL. A key is an advisory lock, which a writer holds exclusively and readers share. A limit is one
 * advisory lock for each permit, its *slots*. Each key and limit also has a *gate*, one more advisory lock, for which its
 * waiters queue. The one that holds the gate has the *turn*: it is next, and other requests give way to it.
 *
 * A *session* is one connection with its locks. The shared session tries, polls and releases, and never blocks. Each of
 * a few others waits in one queue. lock-format.ts has all the SQL.
 */
import type { Pool } from 'pg';
import { checkCount, checkOptions } from '../../core/options.js';
import { ignore } from '../../core/thenable.js';
import {
  KEY_SPACE,
  type AcquireOptions,
  type KeySpace,
  type Lease,
  type LockProvider,
  type Share,
} from '../../locking/provider.js';
import { noteClient } from '../../scope/clients.js';
import { checkPool } from './internals.js';
import { ClosedByUs, type ServerFacts, type TimeLimits } from './lock-connection.js';
import { holderSql, processIn, targetOf, type LockTarget } from './lock-format.js';
import { pause, Pollers, type Streak } from './lock-pollers.js';
import { ServerQueues } from './lock-queue.js';
import { LockSession, type AdvisoryLease } from './lock-session.js';

const DEFAULT_CONNECTIONS = 3;
/** The waiter that has the turn tries again after a tenth of the time that it has had it, but within this. */
const MAX_RETRY_MS = 20;
const LIMITS: TimeLimits = {
  silenceMs: 5000,
  heartbeatMs: 2000,
  lingerMs: 250,
  checkMs: 500,
  blockMs: 60_000,
};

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
  private readonly maxConnections: number | undefined;
  private readonly limits: TimeLimits;
  private readonly queues: ServerQueues;
  private readonly pollers = new Pollers();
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
    checkOptions(where, options, ['maxConnections', ...('limits' in Object(options) ? ['limits'] : [])]);
    if (options.maxConnections !== undefined) checkCount(where, 'maxConnections', options.maxConnections);
    noteClient(pool);
    this.maxConnections = options.maxConnections;
    this.limits = { ...LIMITS, ...options.limits };
    this.queues = new ServerQueues(pool, this.limits, () => this.shared());
  }

  tryAcquire(key: string): Promise<Lease | undefined> {
    return this.tryTarget(targetOf(key, undefined));
  }

  tryAcquireShared(key: string, share: Share): Promise<Lease | undefined> {
    return this.tryTarget(targetOf(key, share));
  }

  /** Waits in the server's queue, or polls while there is no connection to wait on. Only `close()` makes it `undefined`. */
  acquire(key: string, options: AcquireOptions): Promise<Lease | undefined> {
    return this.waitFor(targetOf(key, undefined), options);
  }

  acquireShared(key: string, share: Share, options: AcquireOptions): Promise<Lease | undefined> {
    return this.waitFor(targetOf(key, share), options);
  }

  /** Returns a holder's host and process id, or else its backend's id. It returns `undefined` for a free key. */
  async holderOf(key: string, share?: Share): Promise<string | undefined> {
    const session = this.shared();
    const { canInspect } = await session.keepOpenFor(session.connection.server);
    const holder = canInspect && (await session.selectActivity(holderSql(targetOf(key, share))));
    return holder ? (processIn(holder) ?? `PostgreSQL backend ${parseInt(holder)}`) : undefined;
  }

  /** Closes its connections now. Locks still held are lost. A call that is waiting, or a later one, connects again. */
  async close(): Promise<void> {
    const reason = new ClosedByUs('The PostgresLocks was closed.');
    for (const wait of this.waits) wait.abort(reason);
    await Promise.all([this.session?.connection.close(reason), this.queues.close(reason)]);
  }

  /** @internal */
  [KEY_SPACE](): KeySpace {
    return [this.pool, ''];
  }

  private async tryTarget(target: LockTarget): Promise<Lease | undefined> {
    const streak = this.pollers.streakOf(target.id);
    const gapMs = this.pollers.gapMs(streak);
    const session = this.shared();
    if (gapMs > 0) await session.keepOpenFor(pause(gapMs));
    const lease = await session.tryLock(target);
    return lease && this.watched(target, lease, session, streak);
  }

  /** Ends at once when `signal` aborts or the provider closes, and releases a lease that comes after that. */
  private waitFor(
    target: LockTarget,
    { signal, isStandby = false }: AcquireOptions,
  ): Promise<Lease | undefined> {
    const wait = new AbortController();
    const giveUp = (): void => wait.abort(signal.reason);
    return new Promise<Lease | undefined>((resolve, reject) => {
      signal.throwIfAborted();
      signal.addEventListener('abort', giveUp);
      wait.signal.addEventListener('abort', () =>
        signal.aborted ? reject(signal.reason) : resolve(undefined),
      );
      this.waits.add(wait);
      this.queueOrPoll(target, wait.signal, isStandby)
        .then((lease) => (wait.signal.aborted ? lease.release() : resolve(lease)))
        .catch(reject);
    }).finally(() => {
      signal.removeEventListener('abort', giveUp);
      this.waits.delete(wait);
    });
  }

  private async queueOrPoll(target: LockTarget, signal: AbortSignal, isStandby: boolean): Promise<Lease> {
    const streak = this.pollers.streakOf(target.id);
    const first = this.shared();
    const server = await first.keepOpenFor(first.connection.server);
    const maxWaiting = server.canQueue && !isStandby ? this.connectionLimit(server) : 0;
    for (;;) {
      signal.throwIfAborted();
      const givesWay = maxWaiting > 0 && (await this.pollers.isStillPolled(target.id, streak, this.shared()));
      signal.throwIfAborted();
      const place = givesWay || maxWaiting === 0 ? undefined : this.queues.join(target, maxWaiting);
      if (!place) await this.pollers.nextPoll(isStandby, signal);
      const session = place?.session ?? this.shared();
      // A waiter that polls only to let others in doesn't mark its polls, or two of those would keep each other polling.
      const grant = await (place ? this.queues.wait(place, signal) : session.poll(target, !givesWay));
      if (grant && !grant.isTurn) return this.watched(target, grant, session, streak);
      const lease = grant && (await this.useTurn(target, grant, signal));
      if (lease) return this.watched(target, lease, this.shared(), streak);
    }
  }

  /** Tries until the holders have made room. Returns `undefined` if the turn is lost first, or `signal` aborts. */
  private async useTurn(
    target: LockTarget,
    turn: AdvisoryLease,
    signal: AbortSignal,
  ): Promise<AdvisoryLease | undefined> {
    const since = performance.now();
    try {
      while (!signal.aborted && !turn.loss.check()) {
        const lease = await this.shared().tryLock(target, true);
        if (lease) return lease;
        await pause(Math.min(MAX_RETRY_MS, (performance.now() - since) / 10));
      }
      return undefined;
    } finally {
      turn.release().catch(ignore);
    }
  }

  private async watched(
    target: LockTarget,
    lease: AdvisoryLease,
    session: LockSession,
    streak: Streak,
  ): Promise<Lease> {
    const server = await session.connection.server;
    const neverQueues = this.connectionLimit(server) === 0;
    // A pooler gives a poller's backend to other clients between two polls.
    const canSeePollers = server.canInspect && !(server.isPooled && neverQueues);
    // Pollers get a share through the gate, so they need no gap unless queued waiters keep the gate taken.
    const needsGaps = target.mode === 'exclusive' || (canSeePollers && !neverQueues);
    if (needsGaps) this.pollers.watch(target.id, lease, session, streak, canSeePollers);
    return lease;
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
