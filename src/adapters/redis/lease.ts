import { ignore } from '../../core/thenable.js';
import { BaseLease } from '../../locking/provider.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import { stopTimer } from '../../scope/wait.js';
import type { KeyRequest } from './request.js';
import { EXPIRE, FREE, RENEW } from './scripts.js';

/** How a request got its key. */
export interface RedisGrant {
  /** Redis's `TIME`: seconds and microseconds. */
  readonly time: readonly unknown[];
  /** A moment on this process's clock that is no later than the grant. */
  readonly sentAt: number;
  /** The first attempt found the key free, so the release will most likely find no queue and no group. */
  readonly wasFree?: boolean;
}

/** A key that is held: renews it, watches for its loss, and passes it on. */
export class RedisLease extends BaseLease {
  readonly token: bigint;
  private readonly wasFree: boolean;
  private isReleased = false;
  /** When the last command that Redis confirmed was sent. The key lives `ttlMs` from then. */
  private confirmedAt: number;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly request: KeyRequest,
    { time, sentAt, wasFree = false }: RedisGrant,
  ) {
    super();
    // A number holds the microseconds exactly until the year 2255.
    this.token = BigInt(Number(time[0]) * 1e6 + Number(time[1]));
    this.wasFree = wasFree;
    this.confirmedAt = sentAt;
    runInScope(EMPTY_SCOPE, () => this.scheduleRenewal(sentAt));
  }

  /** Compares the clock: after a blocked event loop, the body goes on before any timer fires. */
  protected override lookForLoss(): void {
    if (!this.isReleased && this.remainingMs() <= 0) {
      this.end(`It wasn't renewed within ${this.request.settings.ttlMs} ms.`);
    }
  }

  /** It renews too, so that the COMMIT that follows has a whole TTL. */
  async confirm(): Promise<void> {
    if (!this.loss.check()) await this.request.inTime(this.renew());
    const loss = this.loss.check();
    if (loss) throw loss.error;
  }

  async release(): Promise<void> {
    this.stopRenewing();
    const { request } = this;
    const mayBeResent = request.settings.client.watchForResend();
    if (this.wasFree && Number(await request.replyTo(request.send(FREE))) === 1) return;
    if (Number(await request.replyTo(request.leave())) === 1) return;
    // A release that ran twice finds the key gone, as the release of a lost lease does.
    if (mayBeResent()) throw new Error("The reply to a release was lost, so Redis didn't confirm the lease.");
    this.end('Redis no longer had it at the release.');
  }

  /** A command that got no answer isn't undone here: the key must stay taken, and it will expire. */
  async releaseAfter(ms: number): Promise<void> {
    this.stopRenewing();
    const expiring = this.request.send(EXPIRE, Math.max(1, Math.ceil(ms)), 'wake');
    const wasHeld = Number(await this.request.inTime(expiring)) === 1;
    if (!wasHeld) this.end('Redis no longer had it at the release.');
  }

  private remainingMs(): number {
    return this.confirmedAt + this.request.settings.ttlMs - performance.now();
  }

  /** One timer serves renewal and expiry, and doesn't wait for an answer, which may never come. */
  private scheduleRenewal(lastSentAt: number): void {
    const { ttlMs } = this.request.settings;
    const dueAt = Math.min(lastSentAt + ttlMs / 3, this.confirmedAt + ttlMs);
    const onDue = (): void => {
      if (this.loss.check()) return;
      this.renew().catch(ignore);
      this.scheduleRenewal(performance.now());
    };
    this.timer = setTimeout(onDue, Math.max(1, Math.ceil(dueAt - performance.now())));
  }

  /** It needs no time limit: however late a confirmation comes, it counts only from when the renewal was sent. */
  private async renew(): Promise<void> {
    const { request } = this;
    const sentAt = performance.now();
    const isRenewed =
      Number(await request.send(request.share ? EXPIRE : RENEW, request.settings.ttlMs)) === 1;
    if (isRenewed) this.confirmedAt = Math.max(this.confirmedAt, sentAt);
    else if (!this.isReleased) this.end('Redis no longer had it at a renewal.');
  }

  private stopRenewing(): void {
    this.isReleased = true;
    stopTimer(this.timer);
  }

  private end(why: string): void {
    this.stopRenewing();
    this.lose(new Error(`The lease has ended. ${why}`));
  }
}
