import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../core/thenable.js';
import { answerWithin } from '../../locking/provider.js';
import type { Client } from './client.js';
import { newOwnerId } from './owner-id.js';
import { LEAVE } from './scripts.js';

/** What all owners of one provider share. */
export interface Settings {
  readonly client: Client;
  /** This process, as `HOST:PID`. */
  readonly name: string;
  readonly ttlMs: number;
  /** While the server is down, both libraries keep a command in an offline queue rather than fail it. */
  readonly commandMs: number;
  /** How often a waiter looks at its key without being woken. */
  readonly checkMs: number;
}

const FIRST_RETRY_MS = 50;

/** One id on one key, from its first attempt to its release. */
export class Owner {
  readonly id = newOwnerId();

  constructor(
    readonly settings: Settings,
    readonly key: string,
  ) {}

  /** Runs a script, however long that takes. */
  send(script: string, ...args: (string | number | boolean)[]): Promise<unknown> {
    return this.settings.client.run(script, this.key, [this.id, ...args.map(String)]);
  }

  /** Waits for a command's reply. If there is none, this owner gives up whatever it may have in Redis. */
  async replyTo(command: Promise<unknown>): Promise<unknown> {
    try {
      return await answerWithin(this.settings.commandMs, 'Redis', command);
    } catch (error) {
      this.abandon(command);
      throw error;
    }
  }

  /** Gives up the key, or its place in the queue. From `gapAt` on, the key is left free instead of passed on. */
  leave(gapAt = Number.MAX_SAFE_INTEGER): Promise<unknown> {
    return this.send(LEAVE, this.settings.client.isCluster, gapAt);
  }

  /**
   * Leaves in the background. The `unanswered` command may have run or may still be queued, and this follows it on
   * the same connection. A client that is offline may refuse to send it, and yet send that command again later.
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
