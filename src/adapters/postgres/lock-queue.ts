import type { Pool } from 'pg';
import { ignore } from '../../core/thenable.js';
import { ClosedByUs, type TimeLimits } from './lock-connection.js';
import { isInTheWaySql, type LockTarget } from './lock-format.js';
import { LockSession, type AdvisoryLease } from './lock-session.js';

/** After these a waiter starts again: `lock_timeout`, the deadlock detector, and a turn that it accepted too late. */
const INTERRUPTIONS = ['55P03', '40P01', '25P03'];

/** One session's place in the server's queue for one lock. */
interface ServerPlace {
  readonly target: LockTarget;
  readonly session: LockSession;
  /** The lease, or a limit's turn. It is `undefined` if the place was lost. */
  readonly grant: Promise<AdvisoryLease | undefined>;
  /** Set while no caller wants it. */
  leaving?: NodeJS.Timeout;
}

/**
 * The sessions that wait in PostgreSQL's own queues, one for each key. A session keeps the lock that it is granted.
 * It leaves a queue by closing, which also frees a lock granted just then. A cancel could miss, or hit late.
 */
export class ServerQueues {
  private sessions: LockSession[] = [];
  private readonly unwanted = new Set<ServerPlace>();
  private failedAt = -Infinity;

  /** @param shared Returns the session that is never blocked, from which the others are checked. */
  constructor(
    private readonly pool: Pool,
    private readonly limits: TimeLimits,
    private readonly shared: () => LockSession,
  ) {}

  /** Finds a place for `target`, unless that takes more than `maxSessions` or a session has just failed. */
  join(target: LockTarget, maxSessions: number): ServerPlace | undefined {
    const kept = [...this.unwanted].find(
      ({ target: { id, mode } }) => id === target.id && mode === target.mode,
    );
    if (kept) return this.takeBack(kept);
    if (performance.now() - this.failedAt < this.limits.silenceMs) return undefined;
    this.sessions = this.sessions.filter(({ connection }) => connection.isOpen);
    let session = this.sessions.find(({ isIdle }) => isIdle);
    if (!session) {
      if (this.sessions.length >= maxSessions) return undefined;
      session = new LockSession(this.pool, this.limits, true);
      this.sessions.push(session);
    }
    return {
      target,
      session,
      grant: session.lock(target).catch((error: unknown) => this.noteFailure(error)),
    };
  }

  /** Returns the place's grant. It rejects if the server is silent, or `signal` aborts. */
  wait(place: ServerPlace, signal: AbortSignal): Promise<AdvisoryLease | undefined> {
    const { checkMs, silenceMs } = this.limits;
    const shared = this.shared();
    const waiting = new Promise<AdvisoryLease | undefined>((resolve, reject) => {
      let timer: NodeJS.Timeout | undefined;
      let misses = 0;
      let isOver = false;
      const end = (): void => {
        isOver = true;
        clearTimeout(timer);
        signal.removeEventListener('abort', onAbort);
      };
      const giveUp = (reason: unknown): void => {
        if (isOver) return;
        end();
        this.leave(place);
        reject(reason);
      };
      const onAbort = (): void => giveUp(signal.reason);
      // A blocked session is silent by nature, so only another one can tell that something is wrong.
      const check = async (): Promise<void> => {
        const { backend } = place.session.connection;
        const isInTheWay = backend && (await this.shared().select(isInTheWaySql(place.target, backend)));
        if (isOver) return;
        misses = isInTheWay === '0' ? 0 : misses + 1;
        if (isInTheWay === '1' || misses * checkMs > silenceMs) close(place);
        else checkLater();
      };
      const checkLater = (): void => void (timer = setTimeout(() => void check().catch(giveUp), checkMs));

      checkLater();
      signal.addEventListener('abort', onAbort);
      void place.grant.then((lease) => {
        end();
        resolve(lease);
      });
    });
    return shared.keepOpenFor(waiting);
  }

  close(reason: unknown): Promise<unknown> {
    return Promise.all(this.sessions.splice(0).map(({ connection }) => connection.close(reason)));
  }

  /** Keeps the place for a moment: callers with short timeouts would never reach the front, each on a new connection. */
  private leave(place: ServerPlace): void {
    this.unwanted.add(place);
    place.session.connection.keepProcessAlive(false);
    place.leaving = setTimeout(() => close(this.takeBack(place)), this.limits.lingerMs);
    const passOn = (lease: AdvisoryLease | undefined): unknown => {
      if (!this.unwanted.has(place)) return undefined;
      this.takeBack(place);
      return lease?.release();
    };
    place.grant.then(passOn).catch(ignore);
  }

  private takeBack(place: ServerPlace): ServerPlace {
    this.unwanted.delete(place);
    clearTimeout(place.leaving);
    place.session.connection.keepProcessAlive(true);
    return place;
  }

  /** The server may have no connection to spare, so after an unexpected failure no other is opened for a while. */
  private noteFailure(error: unknown): undefined {
    const { code = '' } = error as { code?: string };
    if (!(error instanceof ClosedByUs || INTERRUPTIONS.includes(code))) this.failedAt = performance.now();
    return undefined;
  }
}

function close({ session }: ServerPlace): void {
  void session.connection.close(new ClosedByUs('The wait has ended.'));
}
