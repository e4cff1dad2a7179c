import { randomUUID } from 'node:crypto';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import { answerWithin } from '../databases/lock-servers.js';
import type { Duplicate } from './client.js';
import type { RedisSettings } from './request.js';
import { CHANNEL_PREFIX, PROBE } from './scripts.js';

/** Gets the words that follow its request's id in a message, or nothing when the connection has come or gone. */
export type WakeListener = (words?: string[]) => void;

/** After a failure to subscribe, waiters poll for this many `checkMs` before the next try. */
const CHECKS_BEFORE_RETRY = 5;

/** A provider's one connection of its own, on which its waiters are woken. It is open only while it is in use. */
export class Subscriber {
  readonly listeners = new Map<string, WakeListener>();
  private readonly id = randomUUID();
  private isListening = false;
  private connection: Duplicate | undefined;
  private waiting = 0;
  private idleTimer: NodeJS.Timeout | undefined;
  private retryAt = 0;

  constructor(private readonly settings: RedisSettings) {}

  /**
   * Returns the channel's id if messages can arrive now. Otherwise it starts to connect, and wakes all waiters when it has.
   * @param key Any key that this user may touch, for a script that checks its rights.
   */
  channel(key: string): string | undefined {
    // A socket keeps for life the async context in which it was opened.
    if (!this.connection && performance.now() >= this.retryAt)
      void runInScope(EMPTY_SCOPE, () => this.connect(key));
    return this.isListening ? this.id : undefined;
  }

  /** Keeps the connection open while `wait` runs. */
  async during<T>(wait: () => Promise<T>): Promise<T> {
    this.waiting++;
    clearTimeout(this.idleTimer);
    try {
      return await wait();
    } finally {
      if (--this.waiting === 0 && this.connection) {
        this.idleTimer = setTimeout(() => this.disconnect(), this.settings.checkMs).unref();
      }
    }
  }

  /** Wakes every waiter, since it may have missed a message. One that goes on waiting connects again. */
  disconnect(): void {
    clearTimeout(this.idleTimer);
    this.connection?.close();
    this.connection = this.idleTimer = undefined;
    this.isListening = false;
    this.wakeAll();
  }

  /** Disconnects, and doesn't connect again for `ms`. */
  suspend(ms: number): void {
    this.retryAt = Math.max(this.retryAt, performance.now() + ms);
    this.disconnect();
  }

  private async connect(key: string): Promise<void> {
    const { client, commandMs, checkMs } = this.settings;
    const channel = CHANNEL_PREFIX + this.id;
    const giveUp = (): void => this.suspend(CHECKS_BEFORE_RETRY * checkMs);
    let connection: Duplicate | undefined;
    try {
      connection = this.connection = client.duplicate();
      connection.onEnd(() => (this.isListening ? this.disconnect() : giveUp()));
      const subscribing = connection.connectAndSubscribe(channel, (message) => this.deliver(message));
      await answerWithin(
        commandMs,
        'Redis',
        subscribing.then(() => client.run(PROBE, key, [channel])),
      );
      if (this.connection !== connection) return;
      this.isListening = true;
      this.wakeAll();
    } catch {
      // Waiters poll instead, and if Redis is down, that is where they hear of it.
      if (this.connection === connection) giveUp();
    }
  }

  private deliver(message: string): void {
    const [requestId, ...words] = message.split(' ');
    this.listeners.get(requestId)?.(words);
  }

  private wakeAll(): void {
    for (const listener of this.listeners.values()) listener();
  }
}
