/**
 * Waits for busy targets. A wait queues on a blocking session if it can have one, and otherwise polls on the shared
 * one. Either way it gets the lease, or at first only the gate. With the gate it tries until the holders make room.
 *
 * A wait that has lost its caller is *abandoned*. It ends at its next step, and releases whatever it is still granted.
 * If it is in the server's queue, it stays there for `lingerMs`, and the next caller for that target takes it over.
 * Otherwise callers with short timeouts would each open a connection, and none would reach the front.
 */
import { ignore } from '../../core/thenable.js';
import type { AcquireOptions, Lease } from '../../locking/provider.js';
import { pause } from '../../scope/wait.js';
import { ClosedByUs } from './lock-connection.js';
import type { Fairness, Streak } from './lock-fairness.js';
import { isInTheWaySql, type LockTarget } from './lock-format.js';
import type { AdvisoryLease, LockSession, LockSessions } from './lock-session.js';

/** The mean time between two polls. */
const POLL_MS = 10;
/** A leader's follower may wait for days, so it waits this much longer between two polls. */
const STANDBY_MS = 40;
/** The waiter that holds the gate tries again after a tenth of the time that it has held it, or at most after this. */
const MAX_RETRY_MS = 20;

interface LockWait {
  readonly target: LockTarget;
  timer?: NodeJS.Timeout | undefined;
}

interface WaitingCaller {
  resolve(lease: Lease | undefined): void;
  reject(error: unknown): void;
}

export class LockWaits {
  /** The caller of each wait that isn't abandoned. */
  private readonly callers = new Map<LockWait, WaitingCaller>();
  /** The session of each wait that is in the server's queue. */
  private readonly queued = new Map<LockWait, LockSession>();
  /** Each wakes a wait for the next poll. */
  private readonly sleepers: (() => void)[] = [];

  constructor(
    private readonly sessions: LockSessions,
    private readonly fairness: Fairness,
  ) {}

  async acquire(
    target: LockTarget,
    { signal, isStandby = false }: AcquireOptions,
  ): Promise<Lease | undefined> {
    signal.throwIfAborted();
    const shared = this.sessions.shared();
    const abandoned = isStandby ? undefined : this.abandonedWaitFor(target);
    const wait = abandoned ?? { target };
    const outcome = new Promise<Lease | undefined>((resolve, reject) => {
      const onAbort = (): void => this.callers.get(wait)?.reject(signal.reason);
      const leave = (): void => {
        signal.removeEventListener('abort', onAbort);
        this.callers.delete(wait);
        this.restartTimer(wait);
      };
      signal.addEventListener('abort', onAbort);
      this.callers.set(wait, {
        resolve: (lease) => (leave(), resolve(lease)),
        reject: (error) => (leave(), reject(error)),
      });
    });
    if (abandoned) this.restartTimer(wait);
    else this.run(wait, isStandby).catch((error: unknown) => this.callers.get(wait)?.reject(error));
    return await shared.keepOpenFor(outcome);
  }

  endAll(): void {
    for (const caller of this.callers.values()) caller.resolve(undefined);
  }

  private abandonedWaitFor({ id, mode, permits }: LockTarget): LockWait | undefined {
    const isSame = (other: LockTarget): boolean =>
      other.id === id && other.mode === mode && other.permits === permits;
    return [...this.queued.keys()].find((wait) => !this.callers.has(wait) && isSame(wait.target));
  }

  private async run(wait: LockWait, isStandby: boolean): Promise<void> {
    const { sessions, fairness, callers } = this;
    const { target } = wait;
    const streak = fairness.streakOf(target);
    const server = await sessions.shared().server;
    const mayQueue = server.canQueue && !isStandby && sessions.maxBlocking(server) > 0;
    while (callers.has(wait)) {
      const givesWay = mayQueue && (await fairness.isStillPolled(streak));
      const blocking = mayQueue && !givesWay && callers.has(wait) ? sessions.blocking(server) : undefined;
      if (!blocking) await this.nextPoll(isStandby);
      if (!callers.has(wait)) return;
      const session = blocking ?? sessions.shared();
      // A waiter that polls only to give way doesn't mark its polls, or two such waiters would keep each other polling.
      const granted = await (blocking ? this.queue(wait, blocking) : session.poll(target, !givesWay));
      if (!granted) continue;
      const lease = await (granted.isGate
        ? this.tryFromGate(wait, granted, streak)
        : fairness.watchRelease(target, granted, session, streak));
      if (lease) return callers.has(wait) ? callers.get(wait)?.resolve(lease) : lease.release();
    }
  }

  /** Tries until the holders have made room. Returns `undefined` if the gate is lost or the wait abandoned first. */
  private async tryFromGate(
    wait: LockWait,
    gate: AdvisoryLease,
    streak: Streak,
  ): Promise<AdvisoryLease | undefined> {
    const since = performance.now();
    try {
      while (this.callers.has(wait) && !gate.loss.check()) {
        const session = this.sessions.shared();
        const lease = await session.tryLock(wait.target, true);
        if (lease) return await this.fairness.watchRelease(wait.target, lease, session, streak);
        await pause(Math.min(MAX_RETRY_MS, (performance.now() - since) / 10));
      }
      return undefined;
    } finally {
      gate.release().catch(ignore);
    }
  }

  /** Wakes all polling waits at once, so that one statement serves them. */
  private async nextPoll(isStandby: boolean): Promise<void> {
    if (isStandby) await pause(STANDBY_MS);
    await new Promise<void>((wake) => {
      if (this.sleepers.push(wake) > 1) return;
      void pause(POLL_MS * (0.5 + Math.random())).then(() => {
        // Start with a random one. The server shows only the start of a statement, and each key's mark must be seen.
        const first = this.sleepers.splice(Math.random() * this.sleepers.length);
        for (const sleeper of [...first, ...this.sleepers.splice(0)]) sleeper();
      });
    });
  }

  /** Waits in the server's queue. Returns `undefined` if the session ends first. */
  private async queue(wait: LockWait, session: LockSession): Promise<AdvisoryLease | undefined> {
    this.queued.set(wait, session);
    const granted = session.lock(wait.target).catch((error: unknown) => this.sessions.noteFailure(error));
    this.restartTimer(wait);
    await granted;
    this.queued.delete(wait);
    this.restartTimer(wait);
    return granted;
  }

  /**
   * Times what is next for a wait in the server's queue: a check if it has a caller, and otherwise its end.
   *
   * @param misses How many checks in a row haven't found it in the queue.
   */
  private restartTimer(wait: LockWait, misses = 0): void {
    clearTimeout(wait.timer);
    wait.timer = undefined;
    const session = this.queued.get(wait);
    if (!session) return;
    const caller = this.callers.get(wait);
    const { checkMs, lingerMs } = this.sessions.limits;
    session.keepProcessAlive(caller !== undefined);
    wait.timer = caller
      ? setTimeout(() => void this.check(wait, session, misses), checkMs)
      : setTimeout(() => leaveQueue(session), lingerMs);
  }

  /** A blocked session says nothing, so the shared one asks whether it is still queued, and whether it is in the way. */
  private async check(wait: LockWait, session: LockSession, misses: number): Promise<void> {
    const { timer } = wait;
    const { checkMs, silenceMs } = this.sessions.limits;
    try {
      const sql = session.backend && isInTheWaySql(wait.target, session.backend);
      const isInTheWay = sql && (await this.sessions.shared().select(sql));
      if (wait.timer !== timer) return;
      if (isInTheWay === '0') this.restartTimer(wait);
      else if (isInTheWay === '1' || (misses + 1) * checkMs > silenceMs) leaveQueue(session);
      else this.restartTimer(wait, misses + 1);
    } catch (error) {
      if (wait.timer === timer) this.callers.get(wait)?.reject(error);
    }
  }
}

/** Closing also frees a lock that is granted just then. A request to cancel could miss, or hit a later statement. */
function leaveQueue(session: LockSession): void {
  void session.close(new ClosedByUs('The wait has ended.'));
}
