/** Follows one NestJS application from its start to its shutdown, and knows which instances and databases are its own. */
import type { AbstractHttpAdapter, HttpAdapterHost } from '@nestjs/core';
import { ignore } from '../../core/thenable.js';
import { watchOverdue } from '../../diagnostics/overdue.js';
import {
  applications,
  checkBareDecorators,
  isTransactions,
  type Application,
} from '../../transactions/transactional.js';
import type { Transactions } from '../../transactions/transactions.js';
import { Requests } from './http.js';
import type { Container } from './internals.js';
import { warnOfLongHold } from './log.js';
import { onTermination, Shutdown, type ClosingApplication } from './shutdown.js';

export interface ModuleSettings {
  readonly drainMs: number;
  readonly warnAfterMs: number | undefined;
  readonly abortOnDisconnect: boolean;
}

/** Stands for the application of a value that several running applications provide. */
const SEVERAL: Application = { database: () => 'several applications share it' };

export class RunningApplication implements Application, ClosingApplication {
  readonly requests = new Requests();
  isTerminating = false;
  shutdown: Shutdown | undefined;
  private hasClosed = false;
  private watchedAdapter: AbstractHttpAdapter | undefined;
  private stopListening: (() => void) | undefined;
  private readonly stopWarning: () => void;
  /** Its `Transactions` in any scope. It keeps at most two, since a provider may make one for each request. */
  private readonly databases = new Set<Transactions>();
  /** The `Transactions` that belong to no request. They don't change once the application has started. */
  private singletonDatabases: Transactions[] | undefined;

  constructor(
    readonly settings: ModuleSettings,
    readonly container: Container,
    private readonly adapterHost: HttpAdapterHost,
  ) {
    // Watch from now on: `start` runs after every other module's hooks, and a lock that hangs in those needs its warning.
    const { warnAfterMs } = settings;
    this.stopWarning = warnAfterMs === undefined ? ignore : watchOverdue(warnAfterMs, warnOfLongHold);
    this.registerInstances();
  }

  get httpAdapter(): AbstractHttpAdapter | undefined {
    return this.adapterHost.httpAdapter;
  }

  watchRequests(): void {
    if (this.watchedAdapter !== this.httpAdapter) this.httpAdapter?.use(this.requests.middleware);
    this.watchedAdapter = this.httpAdapter;
  }

  /** Makes this the application of each instance that its modules provide. Call it again after a module is added. */
  registerInstances(): void {
    this.container.watchInstances((instance) => {
      if (this.databases.size < 2 && isTransactions(instance)) this.databases.add(instance);
      const other = applications().get(instance) ?? this;
      const isFree = other === this || (other instanceof RunningApplication && other.hasClosed);
      applications().set(instance, isFree ? this : SEVERAL);
    });
  }

  mayOwn(instance: unknown): boolean {
    return [this, SEVERAL, undefined].includes(applications().get(instance as object));
  }

  database(): Transactions | string {
    const db = (this.singletonDatabases ?? this.container.instances().filter(isTransactions)).at(0);
    if (!db) return 'its application provides none in the default scope';
    return this.databases.size > 1 ? 'its application provides several' : db;
  }

  start(): void {
    this.registerInstances();
    const singletons = this.container.singletons();
    this.singletonDatabases = singletons.filter(isTransactions);
    singletons.forEach(checkBareDecorators);
    this.stopListening ??= onTermination(() => (this.isTerminating = true));
  }

  async beginShutdown(): Promise<void> {
    if (!this.shutdown) await (this.shutdown = new Shutdown(this, this.settings.drainMs)).begin();
  }

  async finishShutdown(): Promise<void> {
    try {
      await this.shutdown?.finish();
    } finally {
      // Nest lets a closed application listen again.
      this.shutdown = undefined;
      this.requests.isRefusing = false;
      this.hasClosed = true;
      this.stopWarning();
      this.stopListening?.();
    }
  }
}
