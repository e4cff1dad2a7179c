import { setTimeout as sleep } from 'node:timers/promises';
import type { OnApplicationShutdown, OnModuleDestroy, OnModuleInit } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { drain } from '../../diagnostics/drain.js';
import { watchOverdue, type Overdue } from '../../diagnostics/overdue.js';
import { snapshot } from '../../diagnostics/snapshot.js';
import { abandonTransactions } from './abandon.js';
import { logger, oneLine } from './log.js';
import type { Requests } from './requests.js';
import { stopScheduledJobs } from './schedule.js';
import { onTermination } from './signals.js';

const POLL_MS = 10;
/** What the providers get for their own shutdown hooks, after a drain that ran out of time. */
const EXIT_AFTER_MS = 5000;
/** Of each kind, so that a long queue doesn't make a log line that is cut off or dropped. */
const MAX_LISTED = 20;

/** Warns of long holds while the application runs, and drains it when it shuts down. */
export class Lifecycle implements OnModuleInit, OnModuleDestroy, OnApplicationShutdown {
  private isTerminating = false;
  private stopListening: (() => void) | undefined;
  private stopWarning: (() => void) | undefined;
  private draining: Promise<void> | undefined;

  constructor(
    private readonly limits: { readonly drainMs: number; readonly warnAfterMs: number | undefined },
    private readonly requests: Requests,
    private readonly modules: ModulesContainer,
  ) {
    // Not in onModuleInit, which comes after every other module's: a lock that hangs the start needs its warning.
    if (limits.warnAfterMs !== undefined) this.stopWarning = watchOverdue(limits.warnAfterMs, warn);
  }

  onModuleInit(): void {
    this.stopListening ??= onTermination(() => (this.isTerminating = true));
  }

  onModuleDestroy(): Promise<void> {
    return (this.draining ??= this.shutDown());
  }

  /** The server has closed by now, and Nest lets it listen again. */
  onApplicationShutdown(): void {
    this.requests.isRefusing = false;
    this.draining = undefined;
  }

  private async shutDown(): Promise<void> {
    this.requests.isRefusing = true;
    stopScheduledJobs(this.modules);
    await this.waitForWork();
    this.stopWarning?.();
    this.stopListening?.();
    const left = this.describeWork();
    if (!left) return;
    logger.error(`Shutting down after ${this.limits.drainMs} ms with work unfinished. ${left}`);
    // Without a signal the process goes on, and the work may be that of another application in it.
    if (!this.isTerminating) return;
    setTimeout(() => this.exitIfStuck(), EXIT_AFTER_MS).unref();
    this.requests.disconnectAll();
    await abandonTransactions();
  }

  /** A request counts even while it holds nothing, since it may be about to. */
  private async waitForWork(): Promise<void> {
    const until = performance.now() + this.limits.drainMs;
    const msLeft = (): number => Math.max(0, until - performance.now());
    while (this.requests.unanswered > 0 && msLeft() > 0) await sleep(Math.min(POLL_MS, msLeft()));
    await drain({ timeoutMs: Math.min(msLeft(), this.limits.drainMs) });
  }

  private describeWork(): string | undefined {
    const { locks, transactions } = snapshot();
    const requests = this.requests.unanswered;
    if (locks.length + transactions.length + requests === 0) return undefined;
    const listed = {
      locks: locks.slice(0, MAX_LISTED).map((lock) => ({ ...lock, waiters: lock.waiters.length })),
      transactions: transactions.slice(0, MAX_LISTED),
    };
    const json = JSON.stringify(listed, (_, value: unknown) =>
      typeof value === 'number' ? Math.round(value) : value,
    );
    return oneLine(
      `Requests: ${requests}, locks: ${locks.length}, transactions: ${transactions.length}. ${json}`,
    );
  }

  /** A hook may wait for the hung work itself, as a queue's worker does for its job. */
  private exitIfStuck(): void {
    if (!this.describeWork()) return;
    logger.error('Exiting, since the unfinished work keeps the application from closing.');
    process.exit(1);
  }
}

function warn({ kind, key, method, ms }: Overdue): void {
  const held =
    kind === 'transaction'
      ? 'a transaction open'
      : key === undefined
        ? 'a lock'
        : `the lock ${JSON.stringify(key)}`;
  logger.warn(oneLine(`${method} has held ${held} for ${Math.round(ms)} ms, and still does.`));
}
