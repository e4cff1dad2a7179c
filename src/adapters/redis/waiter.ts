import { ignore } from '../../core/thenable.js';
import { RedisLease, type RedisGrant } from './lease.js';
import type { KeyRequest } from './request.js';
import type { Subscriber } from './subscriber.js';

/** A waiter that has missed this many checks has died or stalled, and is passed over. */
const CHECKS_UNTIL_STALE = 2.5;

/** The mean time between two checks of a waiter that nothing will wake. */
const POLL_MS = 10;
/** With more keys than this being polled, each is polled less often. */
const KEYS_POLLED_AT_FULL_RATE = 3;

/** One wait for one key: it joins the key's queue, and sleeps until it is woken or its next check is due. */
export class RedisWaiter {
  /** The grant in the latest message that handed the key to this waiter. */
  private grant: RedisGrant | undefined;
  private expectsMessage = false;
  private isWoken = false;
  private endSleep: () => void = ignore;

  /** @param polling The provider's waiters that are polling now. */
  constructor(
    private readonly request: KeyRequest,
    private readonly subscriber: Subscriber,
    private readonly polling: Set<RedisWaiter>,
  ) {}

  async wait(signal: AbortSignal): Promise<RedisLease> {
    const { request, subscriber } = this;
    const wake = (): void => this.wake();
    subscriber.listeners.set(request.id, (words) => this.wake(words));
    signal.addEventListener('abort', wake);
    try {
      for (;;) {
        const grant = await this.checkAndSleep();
        if (signal.aborted) {
          request.abandon();
          throw signal.reason;
        }
        if (grant) return new RedisLease(request, grant);
      }
    } finally {
      signal.removeEventListener('abort', wake);
      this.polling.delete(this);
      subscriber.listeners.delete(request.id);
    }
  }

  private async checkAndSleep(): Promise<RedisGrant | undefined> {
    const { request, subscriber } = this;
    const { ttlMs, checkMs } = request.settings;
    const channel = subscriber.channel(request.key);
    const sentAt = Math.floor(performance.now());
    this.isWoken = false;
    const reply = await request.check(sentAt, Math.ceil(CHECKS_UNTIL_STALE * checkMs), channel);

    // The key was handed over and no message came, so the connection may be dead without knowing it.
    if (reply.state === 'claimed' && this.expectsMessage) subscriber.disconnect();
    if ('time' in reply) return { time: reply.time, sentAt };

    if (reply.state === 'queued' && channel) {
      // If the key expires, its queue goes with it. Waiters then come back one after the other, in their order.
      const { expiresInMs, place } = reply;
      this.polling.delete(this);
      await this.sleep(Math.min(checkMs, expiresInMs + 1 + (place - 1) * POLL_MS), true);
    } else {
      const slowdown = Math.max(1, this.polling.add(this).size / KEYS_POLLED_AT_FULL_RATE);
      await this.sleep(Math.min(checkMs, (0.5 + Math.random()) * POLL_MS * slowdown), false);
    }
    // A lease's time counts from the check before its grant. If that was long ago, let the next check claim and renew it.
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
    if (time.length === 2) this.grant = { time, sentAt: Number(sentAt) };
    this.isWoken = true;
    this.expectsMessage = false;
    this.endSleep();
  }
}
