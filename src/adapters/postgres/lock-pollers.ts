import { ignore } from '../../core/thenable.js';
import { pollMark, RECENT_POLLS } from './lock-format.js';
import type { AdvisoryLease, LockSession } from './lock-session.js';

/** The mean time between two polls. */
const POLL_MS = 10;
/** A leader's follower may wait for days, so it adds this. */
const STANDBY_MS = 40;
/** How long a process leaves a key alone for a poller. */
const GAP_MS = 25;
/** A process that has been busy with a key for this long looks for pollers. */
const STREAK_MS = 200;

/** A key that was released this long ago starts a new streak. */
const FORGET_MS = 1000;

/** A *streak* is a series of leases that this process takes on one key, each within `FORGET_MS` of the last. */
export interface Streak {
  /** When it began, or when pollers were last considered. */
  since: number;
  releasedAt: number;
  /** Whether another process was polling for the key at the last release. */
  isPolled: boolean;
}

/**
 * Polling, and giving way to the processes that poll because they have no connection to wait on.
 *
 * PostgreSQL hands a lock straight to the next in its queue, so a poller never finds a busy key free. A process that
 * sees a poller therefore leaves a gap after its release, and then polls too, for as long as it sees one.
 */
export class Pollers {
  private streaks = new Map<bigint, Streak>();
  private olderStreaks = new Map<bigint, Streak>();
  private agedAt = 0;
  private polls: Promise<string> | undefined;
  private readonly sleepers: (() => void)[] = [];

  /** Wakes all who poll at once, so that one statement serves them. */
  async nextPoll(isStandby: boolean, signal: AbortSignal): Promise<void> {
    if (isStandby) await pause(STANDBY_MS);
    await new Promise<void>((wake) => {
      if (this.sleepers.push(wake) > 1) return;
      void pause(POLL_MS * (0.5 + Math.random())).then(() => {
        // The server shows only the start of a statement, so each key must be there at times.
        const first = this.sleepers.splice(Math.random() * this.sleepers.length);
        for (const sleeper of [...first, ...this.sleepers.splice(0)]) sleeper();
      });
    });
    signal.throwIfAborted();
  }

  streakOf(id: bigint): Streak {
    const now = performance.now();
    const streak = this.streaks.get(id) ?? this.olderStreaks.get(id);
    if (streak && now - streak.releasedAt < FORGET_MS) return streak;
    return { since: now, releasedAt: now, isPolled: false };
  }

  /** How long the key should still be left alone. */
  gapMs({ isPolled, releasedAt }: Streak): number {
    return isPolled ? releasedAt + GAP_MS - performance.now() : 0;
  }

  /** Looks again for the poller that was seen at the last release. */
  async isStillPolled(id: bigint, streak: Streak, session: LockSession): Promise<boolean> {
    streak.isPolled &&= (await this.sharedPolls(session)).includes(pollMark(id));
    return streak.isPolled;
  }

  /**
   * Has the release of `lease` look for pollers, once in a while and in the same statement.
   *
   * @param canSee Whether pollers would show. If not, it assumes one.
   */
  watch(id: bigint, lease: AdvisoryLease, session: LockSession, streak: Streak, canSee: boolean): void {
    const unlock = lease.release;
    lease.release = async (): Promise<void> => {
      const isDue = performance.now() - streak.since > STREAK_MS;
      if (isDue) streak.since = performance.now();
      const released = unlock();
      const polls = canSee && (isDue || streak.isPolled) ? this.sharedPolls(session) : undefined;
      await released;
      streak.isPolled = polls ? (await polls).includes(pollMark(id)) : isDue;
      this.remember(id, streak);
    };
  }

  private sharedPolls(session: LockSession): Promise<string> {
    const done = (polls = ''): string => {
      this.polls = undefined;
      return polls;
    };
    return (this.polls ??= session.selectActivity(RECENT_POLLS).catch(ignore).then(done));
  }

  private remember(id: bigint, streak: Streak): void {
    streak.releasedAt = performance.now();
    if (streak.releasedAt - this.agedAt > FORGET_MS) {
      this.olderStreaks = this.streaks;
      this.streaks = new Map();
      this.agedAt = streak.releasedAt;
    }
    this.streaks.set(id, streak);
  }
}

export function pause(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
