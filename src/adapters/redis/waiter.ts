import { ignore } from '../../core/thenable.js';
import type { Gaps } from './gaps.js';
import { RedisLease, type Grant } from './lease.js';
import type { Owner } from './owner.js';
import { CHECK, NO_CHANNEL } from './scripts.js';
import type { Subscriber } from './subscriber.js';

/** A waiter that has missed this many checks has died or stalled, and is passed over. */
const CHECKS_UNTIL_STALE = 2.5;

/** The mean time between two checks of a waiter that nothing will wake. It is that of version 0.1.0. */
const POLL_MS = 10;
/** With more keys than this being polled, each is polled less often. */
const KEYS_POLLED_AT_FULL_RATE = 3;

/** One wait for one key: it joins the key's queue, and sleeps until it is woken or its next check is due. */
export class Waiter {
  private lease: RedisLease | undefined;
  /** From the latest message that handed the key to this waiter. */
  private grant: Grant | undefined;
  private expectsMessage = false;
  private isWoken = false;
  private endSleep: () => void = ignore;

  /** @param polling The provider's waiters that are polling now. */
  constructor(
    private readonly owner: Owner,
    private readonly subscriber: Subscriber,
    private readonly gaps: Gaps,
    private readonly polling: Set<Waiter>,
  ) {}

  async wait(signal: AbortSignal): Promise<RedisLease> {
    const { owner, subscriber } = this;
    const wake = (): void => this.wake();
    subscriber.listeners.set(owner.id, (words) => this.wake(words));
    signal.addEventListener('abort', wake);
    try {
      for (;;) {
        const grant = await this.checkAndSleep();
        if (signal.aborted) {
          owner.abandon();
          throw signal.reason;
        }
        if (grant) return (this.lease = new RedisLease(owner, this.gaps, grant));
      }
    } finally {
      signal.removeEventListener('abort', wake);
      this.polling.delete(this);
      this.refuseLateGrants();
    }
  }

  private async checkAndSleep(): Promise<Grant | undefined> {
    const { owner, subscriber } = this;
    const { ttlMs, checkMs, name } = owner.settings;
    const channel = subscriber.channel(owner.key);
    const sentAt = Math.floor(performance.now());
    this.isWoken = false;
    const check = owner.send(CHECK, ttlMs, channel ?? NO_CHANNEL, sentAt, this.staleMs(), name);
    const [outcome, ...details] = ((await owner.replyTo(check)) as unknown[]).map(String);

    // The key was handed over and no message came, so the connection may be dead without knowing it.
    if (outcome === 'claimed' && this.expectsMessage) subscriber.disconnect();
    if (outcome === 'claimed' || outcome === 'taken') return { time: details, sentAt, hasWaited: true };

    if (outcome === 'queued' && channel) {
      // If the key expires, its queue goes with it. Waiters then come back one after the other, in their order.
      const [expiresInMs, place] = details.map(Number);
      this.polling.delete(this);
      await this.sleep(Math.min(checkMs, expiresInMs + 1 + (place - 1) * POLL_MS), true);
    } else {
      const slowdown = Math.max(1, this.polling.add(this).size / KEYS_POLLED_AT_FULL_RATE);
      await this.sleep(Math.min(checkMs, (0.5 + Math.random()) * POLL_MS * slowdown), false);
    }
    // A lease is counted from the check before its grant. If that was long ago, the next check claims the key.
    return this.grant?.sentAt === sentAt && performance.now() - sentAt < ttlMs / 3 ? this.grant : undefined;
  }

  private async sleep(ms: number, expectsMessage: boolean): Promise<void> {
    if (this.isWoken) return;
    this.expectsMessage = expectsMessage;
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => (timer = setTimeout((this.endSleep = resolve), ms)));
    clearTimeout(timer);
  }

  private wake([sentAt, ...time]: string[] = []): void {
    if (time.length === 2) this.grant = { time, sentAt: Number(sentAt), hasWaited: true };
    this.isWoken = true;
    this.expectsMessage = false;
    this.endSleep();
  }

  /** During a gap the queue is out of Redis, so this waiter's place can come back after it has left. */
  private refuseLateGrants(): void {
    const { owner, subscriber, lease } = this;
    subscriber.listeners.set(owner.id, (words) => {
      if (words && (!lease || lease.isPassedOn)) owner.abandon();
    });
    setTimeout(() => subscriber.listeners.delete(owner.id), this.staleMs()).unref();
  }

  private staleMs(): number {
    return Math.ceil(CHECKS_UNTIL_STALE * this.owner.settings.checkMs);
  }
}
