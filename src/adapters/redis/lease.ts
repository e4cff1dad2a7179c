import { ignore } from '../../core/thenable.js';
import { answerWithin, type Lease } from '../../locking/provider.js';
import type { Gaps } from './gaps.js';
import type { Owner } from './owner.js';
import { CLOSE_GAP, EXPIRE, FREE, RENEW } from './scripts.js';

/** How an owner got its key. */
export interface Grant {
  /** Redis's `TIME`: seconds and microseconds. */
  readonly time: readonly unknown[];
  /** A moment on this process's clock that is no later than the grant. */
  readonly sentAt: number;
  readonly hasWaited: boolean;
}

/** A key that is held: renews it, watches for its loss, and passes it on. */
export class RedisLease implements Lease {
  readonly token: bigint;
  /** After `releaseAfter` it is false, since the key must stay taken. */
  isPassedOn = false;
  /** Redis's clock at the grant. A number holds it exactly until the year 2255. */
  private readonly microseconds: number;
  private isReleased = false;
  private loss: Error | undefined;
  private listener: ((cause: unknown) => void) | undefined;
  /** Made only when `signal` is read, since it is costly. */
  private controller: AbortController | undefined;
  private readonly startedAt = performance.now();
  private readonly hasWaited: boolean;
  /** When the last command that Redis confirmed was sent. The key lives `ttlMs` from then. */
  private confirmedAt: number;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly owner: Owner,
    private readonly gaps: Gaps,
    { time, sentAt, hasWaited }: Grant,
  ) {
    this.microseconds = Number(time[0]) * 1e6 + Number(time[1]);
    this.token = BigInt(this.microseconds);
    this.hasWaited = hasWaited;
    this.confirmedAt = sentAt;
    this.scheduleRenewal(sentAt);
  }

  get signal(): AbortSignal {
    this.lookForLoss();
    this.controller ??= new AbortController();
    if (this.loss) this.controller.abort(this.loss);
    return this.controller.signal;
  }

  onLoss(listener: (cause: unknown) => void): () => void {
    this.listener = listener;
    return () => {
      if (this.lookForLoss()) listener(this.loss);
    };
  }

  /** It renews too, so that the COMMIT that follows has a whole TTL. */
  async confirm(): Promise<void> {
    if (!this.lookForLoss()) await answerWithin(this.owner.settings.commandMs, 'Redis', this.renew());
    if (this.lookForLoss()) throw this.loss;
  }

  async release(): Promise<void> {
    this.stop();
    this.isPassedOn = true;
    const { owner, gaps } = this;
    const heldMs = performance.now() - this.startedAt;
    const grantedAt = Math.floor(this.microseconds / 1000);
    const gapAt = gaps.dueAfter(grantedAt);
    // A key that was free at the start most likely has no queue, and the short script will do.
    if (!this.hasWaited && Number(await owner.replyTo(owner.send(FREE))) === 1) {
      if (grantedAt + heldMs >= gapAt) void gaps.start(owner.key, heldMs);
      return;
    }
    // Redis decides: `heldMs` leaves out the hand-over, which is all of a short turn.
    const reply = await owner.replyTo(this.hasWaited ? owner.leave(gapAt) : owner.leave());
    if (Array.isArray(reply)) await this.keepQueueDuringGap(String(reply[0]), heldMs);
    else this.checkWasHeld(reply);
  }

  /** A command that got no answer isn't undone here: the key must stay taken, and it will expire. */
  async releaseAfter(ms: number): Promise<void> {
    this.stop();
    const expiring = this.owner.send(EXPIRE, Math.max(1, Math.ceil(ms)));
    this.checkWasHeld(await answerWithin(this.owner.settings.commandMs, 'Redis', expiring));
  }

  /** The key must be absent for a process of version 0.1.0 to take it, so its queue is kept here meanwhile. */
  private async keepQueueDuringGap(queue: string, heldMs: number): Promise<void> {
    const { owner } = this;
    const gap = this.gaps.start(owner.key, heldMs);
    if (queue === '') return;
    await gap;
    await owner.replyTo(owner.send(CLOSE_GAP, owner.settings.client.isCluster, queue));
  }

  private checkWasHeld(reply: unknown): void {
    if (Number(reply) === 0) this.lose('Redis no longer had it at the release.');
  }

  /** Compares the clock: after a blocked event loop, the body goes on before any timer fires. */
  private lookForLoss(): boolean {
    if (!this.isReleased && this.remainingMs() <= 0) {
      this.lose(`It wasn't renewed within ${this.owner.settings.ttlMs} ms.`);
    }
    return this.loss !== undefined;
  }

  private remainingMs(): number {
    return this.confirmedAt + this.owner.settings.ttlMs - performance.now();
  }

  /** One timer serves renewal and expiry, and doesn't wait for an answer, which may never come. */
  private scheduleRenewal(lastSentAt: number): void {
    const untilRenewal = lastSentAt + this.owner.settings.ttlMs / 3 - performance.now();
    const delay = Math.max(1, Math.ceil(Math.min(untilRenewal, this.remainingMs())));
    this.timer = setTimeout(() => {
      if (this.lookForLoss()) return;
      this.renew().catch(ignore);
      this.scheduleRenewal(performance.now());
    }, delay);
  }

  /** It needs no time limit: however late a confirmation comes, it is true of the time when it was sent. */
  private async renew(): Promise<void> {
    const sentAt = performance.now();
    const { ttlMs, name } = this.owner.settings;
    const isRenewed = Number(await this.owner.send(RENEW, ttlMs, name)) === 1;
    if (isRenewed) this.confirmedAt = Math.max(this.confirmedAt, sentAt);
    else if (!this.isReleased) this.lose('Redis no longer had it at a renewal.');
  }

  private stop(): void {
    this.isReleased = true;
    clearTimeout(this.timer);
    // Even a cleared timer keeps its async context, and through that the lease of the call that started this one.
    this.timer = undefined;
  }

  private lose(why: string): void {
    if (this.loss) return;
    clearTimeout(this.timer);
    this.loss = new Error(`The lease has ended. ${why}`);
    this.controller?.abort(this.loss);
    this.listener?.(this.loss);
  }
}
