import type { Pool } from 'pg';
import { ignore } from '../../core/thenable.js';
import { SilenceError, type Lease } from '../../locking/provider.js';
import { LockConnection, type TimeLimits } from './lock-connection.js';
import { lockCall, POLL_MARK } from './lock-format.js';
import { SessionLease } from './lock-lease.js';

/** The advisory locks on one connection. They are lost when it ends, and it is closed when it is unused. */
export class LockSession {
  readonly connection: LockConnection;
  /** The ids that are held or being asked for. PostgreSQL would grant a session the same id twice. */
  private readonly claims = new Map<bigint, SessionLease | undefined>();
  private readonly tries = new Map<bigint, Promise<string>>();
  /** Each claim is a user, and so is the work of {@link LockSession.keepOpenFor}. */
  private users = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    pool: Pool,
    private readonly limits: TimeLimits,
    mayBlock = false,
  ) {
    this.connection = new LockConnection(pool, limits, mayBlock, {
      hasClaims: () => this.claims.size > 0,
      onClose: (reason) => {
        clearTimeout(this.timer);
        for (const lease of this.claims.values()) lease?.lose(reason);
        this.claims.clear();
      },
    });
  }

  get isIdle(): boolean {
    return this.users === 0;
  }

  /** @param isPoll Shows other processes that this one wants the key, though it isn't in the server's queue. */
  async tryLock(id: bigint, isPoll = false): Promise<Lease | undefined> {
    if (this.claims.has(id)) {
      // The claim may be that of a caller who gave up on a silent server, which must not pass for a busy key.
      await (this.tries.get(id) ?? this.select('1'));
      return undefined;
    }
    const lease = this.claim(id);
    const answer = this.connection.select(lockCall('try_lock', id) + (isPoll ? POLL_MARK : '::int'), true);
    this.tries.set(id, answer);
    let isTaken = false;
    try {
      isTaken = (await answer) === '1';
      return isTaken ? lease : undefined;
    } finally {
      this.tries.delete(id);
      if (!isTaken) this.drop(id);
    }
  }

  /** Waits in the server's queue. Only for an idle session, which can do nothing else until this settles. */
  async lock(id: bigint): Promise<Lease> {
    const lease = this.claim(id);
    await this.connection.block(lockCall('lock', id));
    return lease;
  }

  select(expression: string): Promise<string> {
    return this.keepOpenFor(this.connection.select(expression));
  }

  async keepOpenFor<T>(work: Promise<T>): Promise<T> {
    this.addUsers(1);
    try {
      return await work;
    } finally {
      this.addUsers(-1);
    }
  }

  private claim(id: bigint): Lease {
    const lease: SessionLease = new SessionLease(
      () => this.unlock(id, lease),
      () => this.confirm(id, lease),
    );
    this.claims.set(id, lease);
    this.addUsers(1);
    return lease;
  }

  /** A lock lasts as long as its session, so any answer proves it. */
  private async confirm(id: bigint, lease: SessionLease): Promise<void> {
    await this.select('1');
    if (this.claims.get(id) !== lease) throw new Error('The lock is no longer held.');
  }

  /** Any failure closes the connection, which frees the lock. */
  private async unlock(id: bigint, lease: SessionLease): Promise<void> {
    if (this.claims.get(id) !== lease) return;
    // The id stays claimed, but from here on a silent server is a failed release and no lost lease.
    this.claims.set(id, undefined);
    try {
      const wasHeld = await this.connection.select(`${lockCall('unlock', id)}::int`);
      if (wasHeld !== '1') lease.lose(new Error('PostgreSQL no longer had the lock at the release.'));
    } catch (error) {
      if (error instanceof SilenceError) throw error;
      // The connection has ended, perhaps a while ago.
      lease.lose(error);
    }
    this.drop(id);
  }

  private drop(id: bigint): void {
    this.claims.delete(id);
    this.addUsers(-1);
    if (this.claims.size === 0) this.connection.send();
  }

  private addUsers(count: 1 | -1): void {
    const wasIdle = this.isIdle;
    this.users += count;
    if (wasIdle === this.isIdle || !this.connection.isOpen) return;
    // Under fake timers the connection is never closed, and must still let the process end.
    this.connection.keepProcessAlive(wasIdle);
    this.restartTimer();
  }

  private restartTimer(): void {
    clearTimeout(this.timer);
    if (!this.connection.isOpen) return;
    const { connection, limits } = this;
    const beat = (): void => void connection.select('1').then(() => this.restartTimer(), ignore);
    this.timer = this.isIdle
      ? setTimeout(() => void connection.close(new Error('The connection was unused.')), limits.lingerMs)
      : setTimeout(beat, limits.heartbeatMs);
  }
}
