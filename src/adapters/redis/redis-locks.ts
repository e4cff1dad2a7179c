import { randomUUID } from 'node:crypto';
import { checkCount, checkDelay, checkOptions, checkType } from '../../core/options.js';
import { ignore } from '../../core/thenable.js';
import { answerWithin, type Lease, type LockProvider } from '../../locking/provider.js';
import { scriptRunner, type RedisClient, type RunScript } from './client.js';

// The key layout is a stored format, shared by old and new processes: `<prefix><key>` holds its owner's id.

/** It succeeds again for the same owner, since ioredis resends a command whose reply was lost. */
const ACQUIRE = `if redis.call('set',KEYS[1],ARGV[1],'nx','px',ARGV[2]) or redis.call('get',KEYS[1])==ARGV[1] then return redis.call('time') end return 0`;
const RENEW = `if redis.call('get',KEYS[1])==ARGV[1] then return redis.call('pexpire',KEYS[1],ARGV[2]) end return 0`;
const RELEASE = `if redis.call('get',KEYS[1])==ARGV[1] then return redis.call('del',KEYS[1]) end return 0`;

/** While the server is down, both clients keep a command in an offline queue rather than fail it. */
const MAX_COMMAND_MS = 2000;

/**
 * Locks across processes, on your own ioredis or node-redis client. A lease is renewed while its body runs,
 * and has a token that rises with Redis's clock.
 *
 * @example
 * import { Redis } from 'ioredis';
 * const provider = new RedisLocks(new Redis(), { ttlMs: 5000 });
 * await within(lock('report', { provider }), async () => console.log('on one replica at a time'));
 */
export class RedisLocks implements LockProvider {
  private readonly runScript: RunScript;
  private readonly ttlMs: number;
  private readonly prefix: string;

  constructor(
    client: RedisClient,
    options: {
      /** How long a lock outlives a holder that has died or stalled. @default 10 000 */
      readonly ttlMs?: number;
      /** Goes before each key. @default 'lock:' */
      readonly prefix?: string;
    } = {},
  ) {
    const where = 'new RedisLocks';
    checkOptions(where, options, ['ttlMs', 'prefix']);
    const { ttlMs = 10_000, prefix = 'lock:' } = options;
    checkDelay(where, 'ttlMs', ttlMs, 1);
    checkCount(where, 'ttlMs', ttlMs, 1);
    checkType(where, 'prefix', prefix, 'string');
    this.runScript = scriptRunner(client);
    this.ttlMs = ttlMs;
    this.prefix = prefix;
  }

  async tryAcquire(key: string): Promise<Lease | undefined> {
    const owner = randomUUID();
    const send = (script: string): Promise<unknown> =>
      this.runScript(script, this.prefix + key, owner, String(this.ttlMs));

    const sentAt = performance.now();
    try {
      const time = await answerWithin(MAX_COMMAND_MS, 'Redis', send(ACQUIRE));
      if (!Array.isArray(time)) return undefined;
      return new RedisLease(
        send,
        this.ttlMs,
        sentAt,
        BigInt(String(time[0])) * 1_000_000n + BigInt(String(time[1])),
      );
    } catch (error) {
      // The command may have run, or may still be queued. This follows it on the same connection.
      send(RELEASE).catch(ignore);
      throw error;
    }
  }
}

class RedisLease implements Lease {
  private readonly controller = new AbortController();
  private timer: NodeJS.Timeout | undefined;
  private isReleased = false;

  /** @param confirmedAt When the last command that Redis confirmed was sent. The key lives `ttlMs` from then. */
  constructor(
    private readonly send: (script: string) => Promise<unknown>,
    private readonly ttlMs: number,
    private confirmedAt: number,
    readonly token: bigint,
  ) {
    this.scheduleRenewal(confirmedAt);
  }

  /** Compares the clock too: after a blocked event loop, the body goes on before any timer fires. */
  get signal(): AbortSignal {
    if (!this.isReleased && this.remainingMs() <= 0) this.lose(`It wasn't renewed within ${this.ttlMs} ms.`);
    return this.controller.signal;
  }

  async release(): Promise<void> {
    this.isReleased = true;
    clearTimeout(this.timer);
    const deleted = await answerWithin(MAX_COMMAND_MS, 'Redis', this.send(RELEASE));
    if (Number(deleted) === 0) this.lose('Redis no longer had it at the release.');
  }

  private remainingMs(): number {
    return this.confirmedAt + this.ttlMs - performance.now();
  }

  /** One timer serves renewal and expiry, and doesn't wait for an answer, which may never come. */
  private scheduleRenewal(lastSentAt: number): void {
    const untilRenewal = lastSentAt + this.ttlMs / 3 - performance.now();
    const delay = Math.max(1, Math.ceil(Math.min(untilRenewal, this.remainingMs())));
    this.timer = setTimeout(() => {
      if (this.signal.aborted) return;
      this.renew().catch(ignore);
      this.scheduleRenewal(performance.now());
    }, delay);
  }

  /** It needs no time limit: however late a confirmation comes, it is true of the time when it was sent. */
  private async renew(): Promise<void> {
    const sentAt = performance.now();
    const isRenewed = Number(await this.send(RENEW)) === 1;
    if (isRenewed) this.confirmedAt = Math.max(this.confirmedAt, sentAt);
    else if (!this.isReleased) this.lose('Redis no longer had it at a renewal.');
  }

  private lose(why: string): void {
    clearTimeout(this.timer);
    this.controller.abort(new Error(`The lease has ended. ${why}`));
  }
}
