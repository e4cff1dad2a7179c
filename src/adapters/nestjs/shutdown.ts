/**
 * One shutdown of an application. Nest runs every hook in its own order, so consumers stop as they would without us.
 * *Work* is a hold of a lock, a wait for one, or a transaction. The *grace period* is the time that the hooks spend in
 * `beforeApplicationShutdown`, where an application goes on serving until its load balancer has noticed.
 *
 * 1. Before the first hook, `begin` stops the leaders and the scheduled jobs.
 * 2. When a hook closes a database client, that call is postponed (late-closing.ts).
 * 3. When Nest closes the server, new requests are refused, and the server waits for those that have begun (http.ts).
 * 4. After the last hook, `finish` waits until no work is left, and then lets the clients close.
 *
 * The shutdown *expires* after `drainMs`, not counting the grace period unless work hangs. All these waits then end.
 */
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../core/thenable.js';
import { hasWork, snapshotOf } from '../../diagnostics/snapshot.js';
import { stopLeaders } from '../../locking/leader.js';
import { refuseWaiters } from '../../locking/tables.js';
import { abandonTransactions, refuseConnectionWaits } from '../../transactions/attempt.js';
import type { Requests } from './http.js';
import type { Container } from './internals.js';
import { hasHiddenClient, LateClosing } from './late-closing.js';
import { describeWork, logger } from './log.js';

const POLL_MS = 10;
/** The grace period has a limit, since a hook in it may be waiting for a client whose closing is postponed. */
const MAX_GRACE_MS = 60_000;
/** How long the remaining hooks may take after a signal, once the shutdown has expired. */
const EXIT_AFTER_MS = 5000;

export interface ClosingApplication {
  readonly container: Container;
  readonly requests: Requests;
  readonly httpAdapter: object | undefined;
  /** Whether a signal has asked the process to end. If not, running work may be another application's. */
  readonly isTerminating: boolean;
  /** Returns `false` only for an instance that is known to be another application's. */
  mayOwn(instance: unknown): boolean;
}

export class Shutdown {
  private readonly closing: LateClosing;
  private readonly timer = setInterval(() => this.expireIfDue(), POLL_MS).unref();
  private expiresAt: number;
  private graceBeganAt: number | undefined;
  /** It is set when the shutdown expires, and fulfils once the clients may close. */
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

  async begin(): Promise<void> {
    void this.stopLeaders();
    const { container, requests } = this.app;
    container.singletons().filter(isScheduler).forEach(stopScheduledJobs);
    if (!hasHiddenClient(container)) return;
    // Any hook may close that client at once, so the requests and work that are running must end before the first.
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

  /** Throws the first error of any hook, and logs the others. */
  async finish(): Promise<void> {
    let hasLeaders = true;
    void this.stopLeaders().then(() => (hasLeaders = false));
    await this.waitUntil(() => !hasLeaders && !hasWork());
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

  /** Fails all that waits. After a signal it also ends the running work, and in the end the process. */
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
    // Let the pools hear of the connections that were just closed, or mysql2's `end()` would fail on them.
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

/**
 * The scheduler would stop its jobs only after other hooks have closed what they use. The jobs stay in the registry,
 * since a hook may look them up.
 */
function stopScheduledJobs(scheduler: Scheduler): void {
  for (const job of scheduler.getCronJobs().values()) job.stop();
  for (const name of scheduler.getIntervals()) clearInterval(scheduler.getInterval(name));
  for (const name of scheduler.getTimeouts()) clearTimeout(scheduler.getTimeout(name));
}

/** Whether any work has been going on since `time`. Leaders don't count. */
function hasWorkSince(time: number): boolean {
  const ms = performance.now() - time;
  const { locks, transactions } = snapshotOf(false);
  return (
    transactions.some(({ openMs }) => openMs >= ms) ||
    locks.some(({ heldMs, waiters }) => heldMs >= ms || waiters.some(({ waitedMs }) => waitedMs >= ms))
  );
}

/** The application may never close by itself, since a hook may wait for the hung work, as a worker does for its job. */
function exit(): void {
  logger.error(`Exiting, since the application has not closed ${EXIT_AFTER_MS} ms after drainMs ran out.`);
  process.exit(1);
}

const SIGNALS = ['SIGTERM', 'SIGINT'] as const;

/** Our signal listeners, of every application in the process. They don't count as the application's own. */
const ownListeners = new WeakSet();

/**
 * Calls `listener` when a signal asks the process to end, since Nest doesn't tell `onModuleDestroy` that. Any listener
 * keeps a signal from ending the process, so this listens only while the application does too.
 *
 * @returns The function that stops it.
 */
export function onTermination(listener: () => void): () => void {
  const hear = (): void => {
    // Stop first, since some libraries end the process only if they find themselves to be the last listener.
    stop();
    listener();
  };
  // Node reports a new listener before it adds it, so `added` isn't among the listeners of `event` yet.
  const follow = (event?: unknown, added?: object): void => {
    for (const signal of SIGNALS) {
      const listeners = process.listeners(signal);
      const all = event === signal && added ? [...listeners, added] : listeners;
      if (all.every((each) => ownListeners.has(each))) process.off(signal, hear);
      else if (!listeners.includes(hear)) process.prependListener(signal, hear);
    }
  };
  const onAdd = (event: unknown, added: object): void => {
    if (!ownListeners.has(added)) follow(event, added);
  };
  const onRemove = (_event: unknown, removed: object): void => {
    if (!ownListeners.has(removed)) follow();
  };
  const stop = (): void => {
    events.off('newListener', onAdd).off('removeListener', onRemove);
    for (const signal of SIGNALS) process.off(signal, hear);
  };
  const events: NodeJS.EventEmitter = process;
  ownListeners.add(hear);
  follow();
  events.on('newListener', onAdd).on('removeListener', onRemove);
  return stop;
}
