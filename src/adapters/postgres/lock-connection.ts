import type { Client, Pool, PoolConfig } from 'pg';
import { ignore } from '../../core/thenable.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import { answerWithin } from '../databases/lock-servers.js';
import { processLabel } from './lock-format.js';

const IDLE_LIMIT = 'idle_in_transaction_session_timeout';

/** Each is set where the server knows it. */
const SETTINGS = {
  // The application's limits are for its queries. Here they would lose every lock.
  [IDLE_LIMIT]: 0,
  transaction_timeout: 0,
  statement_timeout: 0,
  // A vanished host's locks would last for two hours, or for 15 minutes if a reply to it is unacknowledged.
  tcp_keepalives_idle: 10,
  tcp_keepalives_interval: 5,
  tcp_keepalives_count: 4,
  tcp_user_timeout: 30_000,
};

/** Without it, a backend whose client has gone stays in a lock's queue. It came with PostgreSQL 14. */
const CLIENT_CHECK = 'client_connection_check_interval';

const INTRODUCTION = `SELECT pg_backend_pid(), current_setting('server_version_num'),
  current_setting('application_name'),
  (SELECT string_agg(name, ' ') FROM pg_settings
    WHERE name = ANY ('{${[...Object.keys(SETTINGS), CLIENT_CHECK].join()}}')),
  (SELECT bool_and(has_function_privilege(oid, 'EXECUTE'))::int FROM pg_proc WHERE proname = ANY
    ('{pg_lock_status,pg_blocking_pids,pg_stat_get_activity,pg_stat_clear_snapshot}'))`;

export interface TimeLimits {
  /** For an answer from the server. */
  readonly silenceMs: number;
  /** Between two statements while a lock is held: a dropped connection causes no error until it is used. */
  readonly heartbeatMs: number;
  /** Before an unused connection closes. Back-to-back calls reuse it. */
  readonly lingerMs: number;
  /** Between two checks on a statement that waits for a lock. */
  readonly checkMs: number;
  /** For one statement that waits for a lock, since its snapshot holds back VACUUM. */
  readonly blockMs: number;
}

export interface ServerFacts {
  /** A pooler such as PgBouncer is in between. */
  readonly isPooled: boolean;
  /** The role may see the server's locks and activity. */
  readonly canInspect: boolean;
  /** A waiter can be watched, and leaves the queue when its connection closes. */
  readonly canQueue: boolean;
}

/** The parts of pg's client that aren't documented. pg-native has no `connection` and no `processID`. */
interface ClientParts {
  readonly processID?: number;
  readonly connectionParameters?: { query_timeout?: number };
  readonly connection?: {
    flush(): void;
    readonly stream?: { ref?(): unknown; unref?(): unknown; destroy(): unknown };
  };
}

/** The reason for a close that was no failure. */
export class ClosedByUs extends Error {}

/** What a connection needs to know of its session. */
interface SessionState {
  /** Whether a lock is held or being asked for. */
  hasLocksOrRequests(): boolean;
  /** Whether it has a turn or may get one, and holds no lease. */
  isOnlyWaiting(): boolean;
  onClose(reason: unknown): void;
}

/**
 * One connection, on which all that is asked during a round trip goes out as the next statement. Any failure ends it.
 *
 * Statements run in an open transaction. That keeps them on one backend behind PgBouncer, which would otherwise
 * share it among clients. The transaction holds no snapshot between statements.
 *
 * A process that is paused when its turn comes would hold up all behind it. So while a session only waits, it has an
 * *idle limit*: the server ends it unless it hears from us.
 */
export class LockConnection {
  readonly server: Promise<ServerFacts>;
  /** The server process that runs {@link LockConnection.block}, once that is known. */
  backend: string | undefined;
  private readonly client: Client;
  private readonly parts: ClientParts;
  private readonly label = processLabel();
  private readonly backlog: Backlog;
  private inFlight: ColumnRequest[] = [];
  private isSending = false;
  private isBlocked = false;
  private hasIdleLimit = false;
  private settings = '';
  private canChain = false;
  private transactionSince: number | undefined;
  private closed: { readonly reason: unknown } | undefined;
  private stopWaiting: (reason: unknown) => void = ignore;

  /** @param mayBlock Whether it is for {@link LockConnection.block}. */
  constructor(
    pool: Pool,
    private readonly limits: TimeLimits,
    private readonly mayBlock: boolean,
    private readonly session: SessionState,
  ) {
    const { Client: PoolsClient } = pool as unknown as { Client: new (config: PoolConfig) => Client };
    this.backlog = new Backlog(limits.silenceMs);
    this.client = new PoolsClient(pool.options);
    this.parts = this.client;
    // Before 8.13, pg lets no single query override it.
    if (this.parts.connectionParameters) this.parts.connectionParameters.query_timeout = 0;
    this.client.on('error', (error) => this.cutOff(error));
    // A socket keeps for life the async context in which it was opened.
    this.server = runInScope(EMPTY_SCOPE, () => this.limited(this.connect()));
    this.server.catch((error: unknown) => this.cutOff(error));
  }

  get isOpen(): boolean {
    return !this.closed;
  }

  throwIfClosed(): void {
    if (this.closed) throw this.closed.reason;
  }

  /** Returns the value of an SQL expression as text. Expressions are evaluated in the order of the calls. */
  select(expression: string): Promise<string> {
    return this.enqueue(expression, false);
  }

  /** A `select` that tries for a lock, and that later calls overtake under overload. */
  attempt(expression: string, comment?: string): Promise<string> {
    return this.enqueue(expression, true, comment);
  }

  /** Evaluates expressions that wait for locks, on a connection that nothing else is using. Returns the last value. */
  async block(expressions: string[]): Promise<string> {
    if ((await this.server).isPooled) this.backend = await this.select('pg_backend_pid()');
    const startedAt = performance.now();
    this.isBlocked = true;
    const values = await Promise.all(expressions.map((expression) => this.select(expression)));
    // The idle limit may have ended the session, with the news of that still unread.
    if (performance.now() - startedAt > this.limits.silenceMs / 5) await this.select('1');
    return values[values.length - 1];
  }

  /** Any message suspends the idle limit until the next statement, and this one costs no round trip. */
  stopIdleTimer(): void {
    if (this.hasIdleLimit) this.parts.connection?.flush();
  }

  /** Sends what is due, which includes the end of a transaction that keeps a pooler's backend for nothing. */
  send(): void {
    if (this.isSending) return;
    this.isSending = true;
    void runInScope(EMPTY_SCOPE, () => this.sendUntilDone().catch((error: unknown) => this.cutOff(error)));
  }

  keepProcessAlive(isNeeded: boolean): void {
    this.parts.connection?.stream?.[isNeeded ? 'ref' : 'unref']?.();
  }

  /** Fulfils when the server has closed its side, or at once if a statement had to be cut off. */
  async close(reason: unknown): Promise<void> {
    if (this.isSending || this.closed) return this.cutOff(reason);
    this.keepProcessAlive(true);
    await this.limited(this.end(reason)).catch(() => this.cutOff(reason));
  }

  private enqueue(expression: string, isTry: boolean, comment?: string): Promise<string> {
    return new Promise((resolve, reject) => {
      this.throwIfClosed();
      this.backlog.add({ expression, comment, resolve, reject }, isTry);
      this.send();
    });
  }

  private cutOff(reason: unknown): void {
    if (!this.closed) this.end(reason).catch(ignore);
    this.parts.connection?.stream?.destroy();
  }

  private end(reason: unknown): Promise<void> {
    this.closed = { reason };
    this.session.onClose(reason);
    this.stopWaiting(reason);
    for (const request of [...this.inFlight, ...this.backlog.takeAll()]) request.reject(reason);
    return this.client.end();
  }

  /** An ended client may never settle what it was doing, which would leave a time limit running. */
  private untilClosed<T>(pending: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.stopWaiting = reject;
      pending.then(resolve, reject);
    });
  }

  private async connect(): Promise<ServerFacts> {
    await this.untilClosed(this.client.connect());
    const [pid, version, applicationName, names, mayInspect] = await this.query(INTRODUCTION);
    const known = names.split(' ');
    this.settings = Object.entries(SETTINGS)
      .filter(([name]) => known.includes(name))
      .concat(this.mayBlock ? Object.entries({ lock_timeout: this.limits.blockMs, [CLIENT_CHECK]: 100 }) : [])
      .map(([name, value]) => `SET LOCAL ${name} = ${value}; `)
      .join('');
    if (!applicationName) this.settings += `SET LOCAL application_name = '${this.label}'; `;
    this.backend = pid;
    this.canChain = Number(version) >= 120_000;
    return {
      // A pooler makes up the id that it gives its client.
      isPooled: Number(pid) !== this.parts.processID,
      canInspect: mayInspect === '1',
      canQueue: mayInspect === '1' && known.includes(CLIENT_CHECK) && this.parts.connection !== undefined,
    };
  }

  private async sendUntilDone(): Promise<void> {
    const { isPooled } = await this.server;
    while (this.isOpen) {
      if (!this.backlog.isEmpty) {
        await this.sendRequests();
      } else if (isPooled && this.transactionSince !== undefined && !this.session.hasLocksOrRequests()) {
        this.transactionSince = undefined;
        await this.limited(this.query('COMMIT'));
      } else {
        break;
      }
    }
    this.isSending = false;
  }

  private async sendRequests(): Promise<void> {
    this.inFlight = this.backlog.takeBatch();
    const columns = this.inFlight.map(({ expression }) => expression);
    const blocks = this.isBlocked;
    this.isBlocked = false;
    const needsIdleLimit = blocks || this.session.isOnlyWaiting();
    // If the network is cut as a turn comes, our heartbeat must find out before the server passes the lock on.
    const idleMs = needsIdleLimit ? Math.ceil(this.limits.heartbeatMs + 1.2 * this.limits.silenceMs) : 0;
    if (needsIdleLimit || this.hasIdleLimit) columns.push(`set_config('${IDLE_LIMIT}', '${idleMs}', true)`);
    this.hasIdleLimit = needsIdleLimit;
    const comments = this.inFlight.map(({ comment }) => (comment ? `/* ${comment} */ ` : '')).join('');
    const answer = this.query(`${this.opening()}SELECT ${comments}${columns.join(', ')}`);
    const values = await (blocks ? answer : this.limited(answer));
    this.inFlight.splice(0).forEach((request, column) => request.resolve(values[column]));
  }

  /**
   * Opens the transaction, or replaces an old one: `CREATE INDEX CONCURRENTLY` waits for the end of any that it
   * has seen running a statement. `AND CHAIN` leaves no moment in which a pooler could take the backend back.
   */
  private opening(): string {
    const now = performance.now();
    const since = this.transactionSince;
    if (since !== undefined && !(this.canChain && now - since > this.limits.heartbeatMs / 2)) return '';
    this.transactionSince = now;
    const start = since === undefined ? 'BEGIN ISOLATION LEVEL READ COMMITTED' : 'COMMIT AND CHAIN';
    return `${start}; ${this.settings}`;
  }

  /** Returns the row of the last statement as text, whatever type parsers the pool has. */
  private async query(sql: string): Promise<string[]> {
    const text = `/* ${this.label} */ ${sql}`;
    const results = await this.untilClosed(
      this.client.query<(string | number | null)[]>({ text, rowMode: 'array' }),
    );
    // pg returns a list of results for several statements.
    const [{ rows }] = ([] as (typeof results)[]).concat(results).slice(-1);
    return rows.length > 0 ? rows[0].map((value) => String(value ?? '')) : [];
  }

  private limited<T>(pending: Promise<T>): Promise<T> {
    return answerWithin(this.limits.silenceMs, 'PostgreSQL', pending);
  }
}

/** PostgreSQL allows 1664 columns. */
const MAX_BATCH = 1000;

/** One column of a statement, and the caller that waits for its value. */
interface ColumnRequest {
  readonly expression: string;
  /** Goes near the statement's start, which is all that `pg_stat_activity` shows of it. */
  readonly comment?: string | undefined;
  readonly resolve: (value: string) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * What waits for a connection's next statement. The order matters only when one statement can't carry it all.
 * Releases then go first, or the locks waiting for them would fill the server's lock table. Of the tries the newest
 * go first: taken in order, each would be answered after its caller had given up.
 */
class Backlog {
  private readonly urgent: ColumnRequest[] = [];
  private readonly tries: { readonly request: ColumnRequest; readonly since: number }[] = [];

  /** @param maxWaitMs After this long, a try that newer ones keep overtaking is refused. */
  constructor(private readonly maxWaitMs: number) {}

  get isEmpty(): boolean {
    return this.urgent.length + this.tries.length === 0;
  }

  add(request: ColumnRequest, isTry: boolean): void {
    if (isTry) this.tries.push({ request, since: performance.now() });
    else this.urgent.push(request);
  }

  takeBatch(): ColumnRequest[] {
    const batch = this.urgent.splice(0, MAX_BATCH);
    const firstTaken = Math.max(0, this.tries.length - (MAX_BATCH - batch.length));
    for (const { request } of this.tries.splice(firstTaken)) batch.push(request);
    this.refuseOldTries();
    return batch;
  }

  takeAll(): ColumnRequest[] {
    return [...this.urgent.splice(0), ...this.tries.splice(0).map(({ request }) => request)];
  }

  private refuseOldTries(): void {
    const limit = performance.now() - this.maxWaitMs;
    const firstKept = this.tries.findIndex(({ since }) => since > limit);
    const old = this.tries.splice(0, firstKept < 0 ? Infinity : firstKept);
    if (old.length === 0) return;
    const error = new Error('More keys are being asked for than PostgreSQL can serve.');
    for (const { request } of old) request.reject(error);
  }
}
