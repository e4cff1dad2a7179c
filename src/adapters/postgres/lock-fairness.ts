/**
 * Gives way to other processes that poll. PostgreSQL hands a lock straight to the next waiter in its queue, so a
 * poller never finds a busy key free. A process that sees a poller therefore leaves a *gap* after its release, in
 * which it doesn't ask for the key. It then polls too, for as long as it sees one.
 */
import { ignore } from '../../core/thenable.js';
import { pollMark, RECENT_POLLS, type LockTarget } from './lock-format.js';
import type { AdvisoryLease, LockSession, LockSessions } from './lock-session.js';

const GAP_MS = 25;
/** A process that keeps taking a key looks for pollers this often. */
const LOOK_EVERY_MS = 200;
const STREAK_BREAK_MS = 1000;

/** A series of leases that this process takes on one target, each within `STREAK_BREAK_MS` of the last release. */
export interface Streak {
  readonly id: bigint;
  /** When the next look for pollers is due. */
  lookAt: number;
  releasedAt: number;
  /** Whether another process was polling for the target at the last release. */
  isPolled: boolean;
}

export class Fairness {
  private readonly streaks = new Map<bigint, Streak>();
  private sweptAt = 0;
  /** The unanswered query for recent polls. It serves every key. */
  private recentPolls: Promise<string> | undefined;

  constructor(private readonly sessions: LockSessions) {}

  streakOf({ id }: LockTarget): Streak {
    const now = performance.now();
    const streak = this.streaks.get(id);
    if (streak && now - streak.releasedAt < STREAK_BREAK_MS) return streak;
    return { id, lookAt: now + LOOK_EVERY_MS, releasedAt: now, isPolled: false };
  }

  gapLeftMs({ isPolled, releasedAt }: Streak): number {
    return isPolled ? releasedAt + GAP_MS - performance.now() : 0;
  }

  /** Looks again for the poller that was seen at the last release. */
  async isStillPolled(streak: Streak): Promise<boolean> {
    streak.isPolled &&= await this.seesPoller(streak, this.sessions.shared());
    return streak.isPolled;
  }

  /**
   * Makes the release of `lease` look for pollers when that is due, in the same statement, and returns the lease. Where
   * pollers can't be seen, it assumes one each time that a look is due.
   */
  async watchRelease(
    target: LockTarget,
    lease: AdvisoryLease,
    session: LockSession,
    streak: Streak,
  ): Promise<AdvisoryLease> {
    const server = await session.server;
    const neverQueues = this.sessions.maxBlocking(server) === 0;
    // Between two polls, a pooler lends the poller's backend to other clients, whose statements hide the poll.
    const canSee = server.canInspect && !(server.isPooled && neverQueues);
    // A poller gets a read lock or permit through the gate, so it needs no gap unless queued waiters keep that taken.
    if (target.mode !== 'exclusive' && (neverQueues || !canSee)) return lease;

    const unlock = lease.release;
    lease.release = async (): Promise<void> => {
      const isDue = performance.now() > streak.lookAt;
      if (isDue) streak.lookAt = performance.now() + LOOK_EVERY_MS;
      const released = unlock();
      const isPolled = canSee && (isDue || streak.isPolled) ? this.seesPoller(streak, session) : isDue;
      await released;
      streak.isPolled = await isPolled;
      this.noteRelease(streak);
    };
    return lease;
  }

  private async seesPoller({ id }: Streak, session: LockSession): Promise<boolean> {
    const done = (polls = ''): string => {
      this.recentPolls = undefined;
      return polls;
    };
    this.recentPolls ??= session.selectActivity(RECENT_POLLS).catch(ignore).then(done);
    return (await this.recentPolls).includes(pollMark(id));
  }

  private noteRelease(streak: Streak): void {
    const now = (streak.releasedAt = performance.now());
    this.streaks.set(streak.id, streak);
    if (now - this.sweptAt < STREAK_BREAK_MS) return;
    this.sweptAt = now;
    for (const { id, releasedAt } of this.streaks.values()) {
      if (now - releasedAt >= STREAK_BREAK_MS) this.streaks.delete(id);
    }
  }
}
