import { ignore } from '../../core/thenable.js';
import type { Lease } from '../../locking/provider.js';
import { lockCall, POLL_MARK, processIn } from './lock-format.js';
import type { LockSession } from './lock-session.js';
import { holderActivity, recentPolls } from './lock-views.js';

/** These are version 0.1.0's figures, so that its processes and ours give each other the same chances. */
const POLL_MS = 10;
const GAP_MS = 25;
const STREAK_MS = 200;

/** A key that was released this long ago starts a new streak. */
const FORGET_MS = 1000;

/** This process's use of one key, turn after turn. */
export interface Streak {
  /** When it began, or when pollers were last considered. */
  since: number;
  releasedAt: number;
  /** Whether another process was polling for the key at the last release. */
  isPolled: boolean;
}

/**
 * Polling, and giving way to those who poll: processes of version 0.1.0, and those with no connection to wait on.
 *
 * PostgreSQL hands a lock straight to the next in its queue, so a poller never finds a busy key free. A process that
 * sees a poller therefore stays away after its turn, until the queue has run empty and the poller has had a gap.
 */
export class Pollers {
  private streaks = new Map<bigint, Streak>();
  private olderStreaks = new Map<bigint, Streak>();
  private agedAt = 0;
  private polls: Promise<string> | undefined;
  private readonly sleepers: (() => void)[] = [];

  constructor(private readonly shared: () => LockSession) {}

  /** Wakes all who poll at once, so that one statement serves them. */
  nextPoll(): Promise<void> {
    return new Promise((wake) => {
      if (this.sleepers.push(wake) > 1) return;
      void pause(POLL_MS * (0.5 + Math.random())).then(() => {
        // The server shows only the start of a statement, so each key must be there at times.
        const first = this.sleepers.splice(Math.random() * this.sleepers.length);
        for (const sleeper of [...first, ...this.sleepers.splice(0)]) sleeper();
      });
    });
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

  /** Stays out of the queue while others of our kind have the key and somebody polls for it. */
  async letPass(id: bigint, signal: AbortSignal): Promise<void> {
    for (;;) {
      const session = this.shared();
      const [holder, polls] = await Promise.all([holderActivity(session, id), recentPolls(session)]);
      if (!isPolledIn(polls, id)) return;
      if (!processIn(holder)) return pause(GAP_MS);
      await this.nextPoll();
      signal.throwIfAborted();
    }
  }

  /**
   * Has the release of `lease` look for pollers, once in a while and in the same statement.
   *
   * @param canSee Whether pollers would show. If not, it assumes one.
   */
  watch(id: bigint, lease: Lease, session: LockSession, streak: Streak, canSee: boolean): Lease {
    const unlock = lease.release.bind(lease);
    lease.release = async (): Promise<void> => {
      const isDue = performance.now() - streak.since > STREAK_MS;
      if (isDue) streak.since = performance.now();
      const released = unlock();
      const polls = canSee && (isDue || streak.isPolled) ? this.sharedPolls(session) : undefined;
      await released;
      streak.isPolled = polls ? isPolledIn(await polls, id) : isDue;
      this.remember(id, streak);
    };
    return lease;
  }

  private sharedPolls(session: LockSession): Promise<string> {
    const done = (polls = ''): string => {
      this.polls = undefined;
      return polls;
    };
    return (this.polls ??= recentPolls(session).catch(ignore).then(done));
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

function isPolledIn(polls: string, id: bigint): boolean {
  return polls.includes(lockCall('try_lock', id) + POLL_MARK);
}

export function pause(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
