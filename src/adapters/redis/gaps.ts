import { setTimeout as sleep } from 'node:timers/promises';

const SHARE_OF_TIME = 0.01;
/** Version 0.1.0 polls every 5 to 15 ms, so it may hit the shortest gap, and can't miss the longest. */
const [SHORTEST_MS, LONGEST_MS] = [5, 20];

/**
 * A process of version 0.1.0 polls, which leaves no trace in Redis, and it gets a key only if it finds it
 * free. So a key that is in constant use is left free for 1% of the time.
 */
export class Gaps {
  private readonly open = new Map<string, Promise<void>>();

  constructor(private readonly periodMs: number) {}

  /** When the next gap is due. Periods are counted on Redis's clock, so all holders agree on who leaves it. */
  dueAfter(redisMs: number): number {
    return (Math.floor(redisMs / this.periodMs) + 1) * this.periodMs;
  }

  /** Starts a gap, in which this process won't take `key`. It fulfils at the gap's end. */
  start(key: string, heldMs: number): Promise<void> {
    const ms = Math.min(LONGEST_MS, Math.max(SHORTEST_MS, heldMs * SHARE_OF_TIME));
    const gap = sleep(ms).then(() => void this.open.delete(key));
    this.open.set(key, gap);
    return gap;
  }

  endOf(key: string): Promise<void> | undefined {
    return this.open.get(key);
  }
}
