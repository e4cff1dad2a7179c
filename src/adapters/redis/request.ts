import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../core/thenable.js';
import type { Share } from '../../locking/provider.js';
import { answerWithin } from '../databases/lock-servers.js';
import type { AdaptedClient } from './client.js';
import { CHECK, LEAVE, NO_CHANNEL } from './scripts.js';

/** What all requests of one provider share. */
export interface RedisSettings {
  readonly client: AdaptedClient;
  /** This process, as `HOST:PID`. */
  readonly name: string;
  readonly ttlMs: number;
  /** Limits each command: while the server is down, both libraries queue a command rather than fail it. */
  readonly commandMs: number;
  /** How often a waiter looks at its key without being woken. */
  readonly checkMs: number;
}

type CheckReply =
  /**
   * The request has the key: that was free, or it was the request's turn, or it had been handed over before the check.
   * `time` is Redis's: seconds and microseconds.
   */
  | { readonly state: 'free' | 'taken' | 'claimed'; readonly time: readonly unknown[] }
  | { readonly state: 'queued'; readonly expiresInMs: number; readonly place: number }
  /** The key's holder doesn't allow a queue. */
  | { readonly state: 'busy' };

const FIRST_RETRY_MS = 50;

/** One request for one key, from its first attempt to its release. */
export class KeyRequest {
  /** A UUID of version 8. The fourth group of a share's id starts with `c`, which no random UUID's does. */
  readonly id: string;
  /** Its line in the lock's value while it is the holder. */
  private readonly line: string;

  constructor(
    readonly settings: RedisSettings,
    readonly key: string,
    readonly share: Share | undefined,
  ) {
    const random = randomUUID();
    this.id = `${random.slice(0, 14)}8${random.slice(15, 19)}${share ? 'c' : '8'}${random.slice(20)}`;
    this.line = `${this.id} ${settings.name}`;
  }

  /** Runs a script, however long that takes. */
  send(script: string, ...args: (string | number | boolean)[]): Promise<unknown> {
    return this.settings.client.run(script, this.key, [this.line, ...args.map(String)]);
  }

  /** Waits for a command's reply, for at most `commandMs`. */
  inTime(command: Promise<unknown>): Promise<unknown> {
    return answerWithin(this.settings.commandMs, 'Redis', command);
  }

  /** Like `inTime`, but after a failure this request releases whatever it may have in Redis. */
  replyTo(command: Promise<unknown>): Promise<unknown> {
    return this.inTime(command).catch((error: unknown) => {
      this.abandon(command);
      throw error;
    });
  }

  /** Takes the key if it is this request's turn. Otherwise it keeps a place in the queue for `staleMs`. */
  async check(sentAt: number, staleMs: number, channel = NO_CHANNEL): Promise<CheckReply> {
    const { client, ttlMs } = this.settings;
    const { share } = this;
    const permits = share ? [share.mode === 'limit' ? share.permits : Number.MAX_SAFE_INTEGER] : [];
    const command = this.send(CHECK, client.isCluster, ttlMs, channel, sentAt, staleMs, ...permits);
    const [state, ...details] = ((await this.replyTo(command)) as unknown[]).map(String);
    if (state === 'free' || state === 'taken' || state === 'claimed') return { state, time: details };
    const [expiresInMs, place] = details.map(Number);
    return state === 'queued' ? { state, expiresInMs, place } : { state: 'busy' };
  }

  /** Gives up the key, or its place in the queue. */
  leave(): Promise<unknown> {
    return this.send(LEAVE, this.settings.client.isCluster);
  }

  /**
   * Leaves in the background. The `unanswered` command may have run or may still be queued, and `LEAVE` follows it on
   * the same connection. An offline client may refuse `LEAVE` and yet send that command later, so `LEAVE` is retried for
   * about `ttlMs`, after which the key has expired anyway.
   */
  abandon(unanswered?: Promise<unknown>): void {
    const retry = async (): Promise<void> => {
      await unanswered?.catch(ignore);
      for (let delay = FIRST_RETRY_MS; delay < this.settings.ttlMs; delay *= 2) {
        await sleep(delay, undefined, { ref: false });
        if ((await this.leave().catch(ignore)) !== undefined) return;
      }
    };
    this.leave().catch(retry).catch(ignore);
  }
}
