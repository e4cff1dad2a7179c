/**
 * One shutdown of an application. Nest runs every hook in its own order, so consumers stop and grace periods are
 * served as they would be. Only two things wait: the server for its requests, and the databases for all running
 * work. Both waits end when `drainMs` has *expired*. The *grace period* is the time in `beforeApplicationShutdown`,
 * where an application goes on serving until its load balancer has noticed. It doesn't count, unless work hangs.
 */
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../core/thenable.js';
import { drain } from '../../diagnostics/drain.js';
import { snapshotOf } from '../../diagnostics/snapshot.js';
import { stopLeaders } from '../../locking/leader.js';
import { refuseWaiters } from '../../locking/tables.js';
import { sharedState } from '../../scope/shared.js';
import { abandonTransactions, refuseConnectionWaits, type Attempt } from '../../transactions/attempt.js';
import { ROUTER } from '../../transactions/driver.js';
import { managerOf } from '../../transactions/manager.js';
import type { Requests } from './http.js';
import type { Container } from './internals.js';
import { hasCloser, LateClosing } from './late-closing.js';
import { describeWork, logger } from './log.js';

const POLL_MS = 10;
/** The grace period has a limit, since a hook in it may be waiting for a client whose closing is postponed. */
const MAX_GRACE_MS = 60_000;
/** What the providers get for their own hooks once `drainMs` has expired. */
const EXIT_AFTER_MS = 5000;

/** The application that shuts down. */
export interface ClosingApplication {
  readonly container: Container;
  readonly requests: Requests;
  readonly httpAdapter: object | undefined;
  /** Whether a signal has asked the process to end. If not, running work may be another application's. */
  readonly isTerminating: boolean;
  mayOwn(instance: unknown): boolean;
}

export class Shutdown {
  private readonly closing: LateClosing;
  private readonly timer = setInterval(() => this.expireIfDue(), POLL_MS).unref();
  private expiresAt: number;
  private graceBeganAt: number | undefined;
  private expiry: Promise<void> | undefined;
  private admitWaiters: () => void = ignore;

  constructor(
    private readonly app: ClosingApplication,
    private readonly drainMs: number,
  ) {
    this.expiresAt = performance.now() + drainMs;
    this.closing = new LateClosing(app.container);
    this.closing.replace(app.httpAdapter ?? {}, ['close'], (close) => async () => {
      app.requests.isRefusing = true;
      await this.waitUntil(() => app.requests.unanswered().length === 0);
      return close();
    });
  }

  /** Runs before every other hook. Any of them may close a hidden client, so the work that is running ends first. */
  async begin(): Promise<void> {
    void this.stopLeaders();
    const { container, requests } = this.app;
    container.singletons().filter(isScheduler).forEach(stopScheduledJobs);
    if (!hasHiddenClient(container)) return;
    const [beganAt, running] = [performance.now(), new Set(requests.open)];
    await this.waitUntil(
      () => !hasWorkSince(beganAt) && !requests.unanswered().some((response) => running.has(response)),
    );
  }

  beginGrace(): void {
    this.graceBeganAt ??= performance.now();
  }

  endGrace(): void {
    if (this.graceBeganAt !== undefined) this.expiresAt += performance.now() - this.graceBeganAt;
    this.graceBeganAt = undefined;
  }

  /** Runs after every other hook. */
  async finish(): Promise<void> {
    let haveStopped = false;
    void this.stopLeaders().then(() => (haveStopped = true));
    await this.waitUntil(() => haveStopped);
    if (!this.expiry) {
      await drain({ timeoutMs: Math.max(0, Math.min(this.drainMs, this.expiresAt - performance.now())) });
    }
    this.expireIfDue();
    await this.expiry;
    const failures = await this.closing.finish();
    clearInterval(this.timer);
    if (!this.app.isTerminating) this.admitWaiters();
    for (const error of failures.slice(1)) logger.error(error);
    if (failures.length > 0) throw failures[0];
  }

  private stopLeaders(): Promise<void> {
    return stopLeaders(new Error('The application is shutting down.'), (self) => this.app.mayOwn(self));
  }

  private async waitUntil(isDone: () => boolean): Promise<void> {
    while (!isDone() && !this.expiry) await sleep(POLL_MS);
  }

  private expireIfDue(): void {
    const now = performance.now();
    if (this.expiry || now < this.expiresAt) return;
    const isInGrace = this.graceBeganAt !== undefined && now < this.expiresAt + MAX_GRACE_MS;
    if (isInGrace && !hasWorkSince(now - this.drainMs)) return;
    this.expiry = this.giveUp().then(() => this.closing.release());
  }

  private async giveUp(): Promise<void> {
    const { requests, isTerminating } = this.app;
    const left = describeWork(requests.open.size);
    if (left) logger.error(`Shutting down after ${this.drainMs} ms with work unfinished. ${left}`);
    const error = new Error('The application is shutting down, and this work has outlasted drainMs.');
    requests.isRefusing = true;
    this.admitWaiters = refuseWaiters(error);
    refuseConnectionWaits(error);
    if (!left || !isTerminating) return;
    setTimeout(exit, EXIT_AFTER_MS).unref();
    for (const response of requests.open) response.destroy();
    abandonTransactions(error);
    // mysql2's `end()` fails on a closed connection that its pool has yet to hear of.
    await setImmediate();
  }
}

/** As much of `SchedulerRegistry` as is needed here, since `@nestjs/schedule` may not be installed. */
interface Scheduler {
  getCronJobs(): Map<string, { stop(): unknown }>;
  getIntervals(): string[];
  getInterval(name: string): NodeJS.Timeout;
  getTimeouts(): string[];
  getTimeout(name: string): NodeJS.Timeout;
}

function isScheduler(instance: object): instance is Scheduler {
  return 'getCronJobs' in instance && instance.constructor.name === 'SchedulerRegistry';
}

/** By itself it stops only after other hooks have closed what its jobs use. The jobs stay registered for those hooks. */
function stopScheduledJobs(scheduler: Scheduler): void {
  for (const job of scheduler.getCronJobs().values()) job.stop();
  for (const name of scheduler.getIntervals()) clearInterval(scheduler.getInterval(name));
  for (const name of scheduler.getTimeouts()) clearTimeout(scheduler.getTimeout(name));
}

/** Whether a user's own driver has a client whose closing can't be postponed, since its handle doesn't show it. */
function hasHiddenClient(container: Container): boolean {
  const inUse = [...sharedState().transactions].map((call) => (call as Partial<Attempt>).manager);
  return [...container.singletons().map(managerOf), ...inUse].some(
    (manager) => manager && !(ROUTER in manager.driver) && !hasCloser(manager.driver.handle),
  );
}

/** Whether a hold, a wait for a lock or a transaction has been going on since `time`. Leaders don't count. */
function hasWorkSince(time: number): boolean {
  const ms = performance.now() - time;
  const { locks, transactions } = snapshotOf(false);
  return (
    transactions.some(({ openMs }) => openMs >= ms) ||
    locks.some(({ heldMs, waiters }) => heldMs >= ms || waiters.some(({ waitedMs }) => waitedMs >= ms))
  );
}

/** A hook may wait for the hung work itself, as a queue's worker does for its job. */
function exit(): void {
  logger.error(`Exiting, since the application has not closed ${EXIT_AFTER_MS} ms after drainMs ran out.`);
  process.exit(1);
}
