import { checkCount, checkDelay, checkOptions, checkType } from '../../core/options.js';
import { answerWithin, type Lease, type LockProvider } from '../../locking/provider.js';
import { adapt, type RedisClient } from './client.js';
import { Gaps } from './gaps.js';
import { RedisLease } from './lease.js';
import { describeHolder, processName } from './owner-id.js';
import { Owner, type Settings } from './owner.js';
import { READ_HOLDER, TRY } from './scripts.js';
import { Subscriber } from './subscriber.js';
import { Waiter } from './waiter.js';

/**
 * Locks across processes, on your own ioredis or node-redis client. Processes get a key in the order in which they
 * asked for it. A lease is renewed while its body runs, and has a token that rises with Redis's clock.
 *
 * @example
 * import { Redis } from 'ioredis';
 * const provider = new RedisLocks(new Redis(), { ttlMs: 5000 });
 * await within(lock('report', { provider }), async () => console.log('on one replica at a time'));
 */
export class RedisLocks implements LockProvider {
  private readonly settings: Settings;
  private readonly prefix: string;
  private readonly subscriber: Subscriber;
  private readonly gaps: Gaps;
  private readonly polling = new Set<Waiter>();

  constructor(
    client: RedisClient,
    options: {
      /** How long a lock outlives a holder that has died or stalled. @default 10 000 */
      readonly ttlMs?: number;
      /** Goes before each key. @default 'lock:' */
      readonly prefix?: string;
      /** How many connections it may open for waiting. It never needs more than one. With 0, waiters poll. @default 1 */
      readonly maxConnections?: number;
      /** @internal */
      readonly timing?: {
        readonly commandMs?: number;
        readonly checkMs?: number;
        readonly gapEveryMs?: number;
      };
    } = {},
  ) {
    const where = 'new RedisLocks';
    // The message for a wrong name lists the public options only.
    checkOptions(where, options, [
      'ttlMs',
      'prefix',
      'maxConnections',
      ...(isTimed(options) ? ['timing'] : []),
    ]);
    const { ttlMs = 10_000, prefix = 'lock:', maxConnections = 1, timing } = options;
    checkDelay(where, 'ttlMs', ttlMs, 1);
    checkCount(where, 'ttlMs', ttlMs, 1);
    checkType(where, 'prefix', prefix, 'string');
    checkCount(where, 'maxConnections', maxConnections);
    const { commandMs = 2000, checkMs = 1000, gapEveryMs = 500 } = timing ?? {};
    this.settings = { client: adapt(where, client), name: processName(), ttlMs, commandMs, checkMs };
    this.gaps = new Gaps(gapEveryMs);
    this.prefix = prefix;
    this.subscriber = new Subscriber(this.settings);
    if (maxConnections === 0) this.subscriber.suspend(Infinity);
  }

  async tryAcquire(key: string): Promise<Lease | undefined> {
    const owner = new Owner(this.settings, this.prefix + key);
    const gap = this.gaps.endOf(owner.key);
    if (gap) await gap;
    const sentAt = performance.now();
    const time = await owner.replyTo(owner.send(TRY, this.settings.ttlMs));
    return Array.isArray(time)
      ? new RedisLease(owner, this.gaps, { time, sentAt, hasWaited: false })
      : undefined;
  }

  async acquire(key: string, { signal }: { readonly signal: AbortSignal }): Promise<Lease> {
    signal.throwIfAborted();
    const { subscriber } = this;
    const owner = new Owner(this.settings, this.prefix + key);
    return subscriber.during(() => new Waiter(owner, subscriber, this.gaps, this.polling).wait(signal));
  }

  /** Gives the holder as `web-1, process 42`. One that took a free key a moment ago has its IPv4 address for a name. */
  async holderOf(key: string): Promise<string | undefined> {
    const { client, commandMs } = this.settings;
    const holder = await answerWithin(commandMs, 'Redis', client.run(READ_HOLDER, this.prefix + key, []));
    return describeHolder(String(holder));
  }

  /** Closes the provider's own connection for good, so waiters poll from then on. Your client and held locks stay. */
  close(): Promise<void> {
    this.subscriber.suspend(Infinity);
    return Promise.resolve();
  }
}

function isTimed(options: unknown): boolean {
  return 'timing' in Object(options);
}
