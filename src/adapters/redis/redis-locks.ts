/**
 * Locks on Redis. A *request* asks for one key, and has an id of its own. It takes a free key at once. Otherwise it
 * becomes a *waiter* in the key's queue, which the provider's *subscriber* wakes. Once it has the key it is a *lease*,
 * which expires unless it is renewed. scripts.ts has all that happens on the server.
 */
import { checkCount, checkDelay, checkOptions, checkType } from '../../core/options.js';
import {
  KEY_SPACE,
  type AcquireOptions,
  type KeySpace,
  type Lease,
  type LockProvider,
  type Share,
} from '../../locking/provider.js';
import { noteClient } from '../../scope/clients.js';
import { describeProcess, processName } from '../databases/lock-servers.js';
import { adapt, type RedisClient } from './client.js';
import { RedisLease } from './lease.js';
import { KeyRequest, type RedisSettings } from './request.js';
import { READ_HOLDER, TRY } from './scripts.js';
import { Subscriber } from './subscriber.js';
import { RedisWaiter } from './waiter.js';

/** Follows the key in the name of a limit, which is counted apart from the key's lock. */
const LIMIT_SUFFIX = '\0limit';

/**
 * Locks, read locks and limits across processes, on your own ioredis or node-redis client. Processes get a key in the
 * order in which they asked for it. A lease is renewed while its body runs, and has a token that rises with Redis's clock.
 *
 * @example
 * import { Redis } from 'ioredis';
 * const provider = new RedisLocks(new Redis(), { ttlMs: 5000 });
 * await within(lock('report', { provider }), async () => console.log('on one replica at a time'));
 */
export class RedisLocks implements LockProvider {
  private readonly settings: RedisSettings;
  private readonly keySpace: KeySpace;
  private readonly subscriber: Subscriber;
  private readonly polling = new Set<RedisWaiter>();
  /** Whether the last try for a share found its key free. The next one then starts with the short script. */
  private wasShareFree = true;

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
      readonly timing?: { readonly commandMs?: number; readonly checkMs?: number };
    } = {},
  ) {
    const where = 'new RedisLocks';
    // The message for a wrong name lists the public options only.
    const internal = 'timing' in Object(options) ? ['timing'] : [];
    checkOptions(where, options, ['ttlMs', 'prefix', 'maxConnections', ...internal]);
    const { ttlMs = 10_000, prefix = 'lock:', maxConnections = 1, timing } = options;
    checkDelay(where, 'ttlMs', ttlMs, 1);
    checkCount(where, 'ttlMs', ttlMs, 1);
    checkType(where, 'prefix', prefix, 'string');
    checkCount(where, 'maxConnections', maxConnections);
    const { commandMs = 2000, checkMs = 1000 } = timing ?? {};
    this.settings = { client: adapt(where, client), name: processName(), ttlMs, commandMs, checkMs };
    this.keySpace = [client, prefix];
    noteClient(client);
    this.subscriber = new Subscriber(this.settings);
    if (maxConnections === 0) this.subscriber.suspend(Infinity);
  }

  tryAcquire(key: string): Promise<Lease | undefined> {
    return this.takeIfFree(this.requestFor(key));
  }

  async tryAcquireShared(key: string, share: Share): Promise<Lease | undefined> {
    const request = this.requestFor(key, share);
    const lease = this.wasShareFree && (await this.takeIfFree(request));
    if (lease) return lease;
    const sentAt = performance.now();
    const reply = await request.check(0, 0);
    const wasFree = (this.wasShareFree = reply.state === 'free');
    return 'time' in reply ? new RedisLease(request, { time: reply.time, sentAt, wasFree }) : undefined;
  }

  acquire(key: string, { signal }: AcquireOptions): Promise<Lease> {
    return this.waitInQueue(this.requestFor(key), signal);
  }

  acquireShared(key: string, share: Share, { signal }: AcquireOptions): Promise<Lease> {
    return this.waitInQueue(this.requestFor(key, share), signal);
  }

  /** Returns a holder of the key as `web-1, process 42`. */
  async holderOf(key: string, share?: Share): Promise<string | undefined> {
    const request = this.requestFor(key, share);
    const line = String(await request.inTime(request.send(READ_HOLDER)));
    return describeProcess(/^[\da-f-]{36} ([\w.-]*:\d+)$/.exec(line)?.[1]);
  }

  /** Closes the provider's own connection for good, so waiters poll from then on. Your client and held locks stay. */
  close(): Promise<void> {
    this.subscriber.suspend(Infinity);
    return Promise.resolve();
  }

  /** @internal */
  [KEY_SPACE](): KeySpace {
    return this.keySpace;
  }

  private requestFor(key: string, share?: Share): KeyRequest {
    const [, prefix] = this.keySpace;
    return new KeyRequest(this.settings, prefix + key + (share?.mode === 'limit' ? LIMIT_SUFFIX : ''), share);
  }

  private async takeIfFree(request: KeyRequest): Promise<Lease | undefined> {
    const sentAt = performance.now();
    const time = await request.replyTo(request.send(TRY, this.settings.ttlMs));
    return Array.isArray(time) ? new RedisLease(request, { time, sentAt, wasFree: true }) : undefined;
  }

  private async waitInQueue(request: KeyRequest, signal: AbortSignal): Promise<Lease> {
    signal.throwIfAborted();
    const { subscriber } = this;
    return subscriber.during(() => new RedisWaiter(request, subscriber, this.polling).wait(signal));
  }
}
