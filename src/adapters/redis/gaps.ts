import { setTimeout as sleep } from 'node:timers/promises';

const PERIOD_MS = 500;
const SHARE_OF_TIME = 0.01;
/** Version 0.1.0 polls every 5 to 15 ms, so it can't miss a gap of this length. */
const LONGEST_MS = 20;

/**
 * A process of version 0.1.0 polls, which leaves no trace in Redis, and it gets a key only if it finds it
 * free. So a key that is in constant use is left free for 1% of the time.
 */
export class Gaps {
  private readonly open = new Map<string, Promise<void>>();

  /** Periods are counted on Redis's clock, so all holders of a key agree on who leaves the gap. */
  isDue(token: bigint, heldMs: number): boolean {
    return (Number(token / 1000n) % PERIOD_MS) + heldMs >= PERIOD_MS;
  }

  /** Starts a gap, in which this process won't take `key`. It fulfils at the gap's end. */
  start(key: string, heldMs: number): Promise<void> {
    const ms = Math.min(LONGEST_MS, Math.max(PERIOD_MS, heldMs) * SHARE_OF_TIME);
    const gap = sleep(ms).then(() => void this.open.delete(key));
    this.open.set(key, gap);
    return gap;
  }

  endOf(key: string): Promise<void> | undefined {
    return this.open.get(key);
  }
}
