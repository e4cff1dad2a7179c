/**
 * The connection under a session. Callers ask for the values of SQL expressions, and all that they ask during one round
 * trip goes out as the columns of the next statement. Any failure closes the connection.
 *
 * Statements run in an open transaction. That keeps them on one backend behind PgBouncer, which would otherwise
 * share it among clients. The transaction holds no snapshot between statements.
 *
 * A process that is paused while it is the next waiter would hold up all behind it. So while a session only waits, it
 * has an *idle limit*: the server ends the session unless it hears from us in time.
 */
import type { Pool } from 'pg';
import { ignore } from '../../core/thenable.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import { answerWithin } from '../databases/lock-servers.js';
import { newLockClient, type LockClient } from './internals.js';
import { processLabel } from './lock-format.js';

const IDLE_LIMIT = 'idle_in_transaction_session_timeout';

/** A connection sets those that its server knows. */
const SETTINGS = {
  // The application's limits are meant for its queries. Here they would end the session, and lose every lock.
  [IDLE_LIMIT]: 0,
  transaction_timeout: 0,
  statement_timeout: 0,
  // By default a vanished host's locks last for two hours, or for 15 minutes if a reply to it is unacknowledged.
  tcp_keepalives_idle: 10,
  tcp_keepalives_interval: 5,
  tcp_keepalives_count: 4,
  tcp_user_timeout: 30_000,
};

/** Without it, a backend whose client has gone stays in a lock's queue. It came with PostgreSQL 14. */
const CLIENT_CHECK = 'client_connection_check_interval';

const SERVER_FACTS = `SELECT pg_backend_pid(), current_setting('server_version_num'),
  current_setting('application_name'),
  (SELECT string_agg(name, ' ') FROM pg_settings
    WHERE name = ANY ('{${[...Object.keys(SETTINGS), CLIENT_CHECK].join()}}')),
  (SELECT bool_and(has_function_privilege(oid, 'EXECUTE'))::int FROM pg_proc WHERE proname = ANY
    ('{pg_lock_status,pg_blocking_pids,pg_stat_get_activity,pg_stat_clear_snapshot}'))`;

export const TIME_LIMITS = {
  /** How long the server may take to answer. */
  silenceMs: 5000,
  /** How often a connection in use sends a statement. A dropped connection causes no error until it is written to. */
  heartbeatMs: 2000,
  /** How long an unused connection stays open, so that back-to-back calls reuse it. */
  lingerMs: 250,
  /** How often the shared session checks on a blocked one. */
  checkMs: 500,
  /** How long one statement may wait for a lock, since its snapshot holds back VACUUM. */
  blockMs: 60_000,
};
export type TimeLimits = Readonly<typeof TIME_LIMITS>;

export interface ServerFacts {
  /** A pooler such as PgBouncer is in between. */
  readonly isPooled: boolean;
  /** The role may see the server's locks and activity. */
  readonly canInspect: boolean;
  /** A blocked session can be checked on, and leaves the queue when its connection closes. */
  readonly canQueue: boolean;
}

/** The reason for a close that we chose, as opposed to a failure. */
export class ClosedByUs extends Error {}

export abstract class LockConnection {
  readonly server: Promise<ServerFacts>;
  /** The id of the server process that runs {@link LockConnection.block}, once that is known. */
  backend: string | undefined;
  private readonly client: LockClient;
  private readonly label = processLabel();
  private readonly backlog: Backlog;
  private inFlight: ColumnRequest[] = [];
  private isSending = false;
  private hasIdleLimit = false;
  /** The SET statements with which each transaction begins. */
  private settings = '';
  private canChain = false;
  private transactionSince: number | undefined;
  /** Counts the locks that are held, and the work of {@link LockConnection.keepOpenFor}. */
  private users = 0;
  /** Sends the next heartbeat, or closes the connection if it is unused. */
  private timer: NodeJS.Timeout | undefined;
  private closed: { readonly reason: unknown } | undefined;
  private rejectPending: (reason: unknown) => void = ignore;

  /** @param mayBlock Whether it is for {@link LockConnection.block}. */
  constructor(
    pool: Pool,
    private readonly limits: TimeLimits,
    private readonly mayBlock: boolean,
  ) {
    this.backlog = new Backlog(limits.silenceMs);
    this.client = newLockClient(pool);
    this.client.on('error', (error) => this.cutOff(error));
    // A socket keeps for life the async context in which it was opened.
    this.server = runInScope(EMPTY_SCOPE, () => this.withinSilenceLimit(this.connect()));
    this.server.catch((error: unknown) => this.cutOff(error));
    this.restartTimer();
  }

  protected abstract get hasLocksOrRequests(): boolean;
  /** Whether the session holds a gate or may get one, and holds no other lock. */
  protected abstract get isOnlyWaiting(): boolean;
  protected abstract onClose(reason: unknown): void;

  get isOpen(): boolean {
    return !this.closed;
  }

  get isUnused(): boolean {
    return this.users === 0;
  }

  /** Returns the value of an SQL expression as text, or `''` for NULL. */
  select(expression: string): Promise<string> {
    return this.keepOpenFor(this.evaluate(expression));
  }

  /** Selects from `pg_stat_activity`. A transaction keeps seeing that as it first read it, unless it is cleared. */
  async selectActivity(expression: string): Promise<string> {
    return (await Promise.all([this.select('pg_stat_clear_snapshot()'), this.select(expression)]))[1];
  }

  async keepOpenFor<T>(work: Promise<T>): Promise<T> {
    this.addUsers(1);
    try {
      return await work;
    } finally {
      this.addUsers(-1);
    }
  }

  keepProcessAlive(isNeeded: boolean): void {
    this.client.connection?.stream?.[isNeeded ? 'ref' : 'unref']?.();
  }

  /** Fulfils when the server has closed its side, or at once if a statement had to be cut off. */
  async close(reason: unknown): Promise<void> {
    if (this.isSending || this.closed) return this.cutOff(reason);
    this.keepProcessAlive(true);
    await this.withinSilenceLimit(this.end(reason)).catch(() => this.cutOff(reason));
  }

  protected throwIfClosed(): void {
    if (this.closed) throw this.closed.reason;
  }

  /** `select`, for a caller that keeps the connection open itself. Plain expressions run in the order of the calls. */
  protected evaluate(expression: string, kind: ColumnKind = 'plain', comment?: string): Promise<string> {
    return new Promise((resolve, reject) => {
      this.throwIfClosed();
      this.backlog.add({ expression, kind, comment, resolve, reject });
      this.send();
    });
  }

  /** Evaluates expressions that wait for locks, on a connection that nothing else is using. Returns the last value. */
  protected async block(expressions: string[]): Promise<string> {
    if ((await this.server).isPooled) this.backend = await this.evaluate('pg_backend_pid()');
    const startedAt = performance.now();
    const values = await Promise.all(expressions.map((expression) => this.evaluate(expression, 'blocking')));
    // If this process was paused, the idle limit may have ended the session since the answer was sent. Ask again.
    if (performance.now() - startedAt > this.limits.silenceMs / 5) await this.evaluate('1');
    return values[values.length - 1];
  }

  /** Any message suspends the idle limit until the next statement ends, and a flush costs no round trip. */
  protected suspendIdleLimit(): void {
    if (this.hasIdleLimit) this.client.connection?.flush();
  }

  /** Sends the backlog. Behind a pooler it then commits if no lock needs the backend, so that others can have that. */
  protected send(): void {
    if (this.isSending) return;
    this.isSending = true;
    void runInScope(EMPTY_SCOPE, () => this.sendUntilDone().catch((error: unknown) => this.cutOff(error)));
  }

  protected addUsers(count: 1 | -1): void {
    const wasUnused = this.isUnused;
    this.users += count;
    if (wasUnused === this.isUnused || this.closed) return;
    // Under fake timers an unused connection is never closed, and must still let the process end.
    this.keepProcessAlive(wasUnused);
    this.restartTimer();
  }

  private restartTimer(): void {
    clearTimeout(this.timer);
    if (this.closed) return;
    const { lingerMs, heartbeatMs } = this.limits;
    const beat = (): void => void this.evaluate('1').then(() => this.restartTimer(), ignore);
    const close = (): void => void this.close(new Error('The connection was unused.'));
    this.timer = runInScope(EMPTY_SCOPE, () =>
      this.isUnused ? setTimeout(close, lingerMs) : setTimeout(beat, heartbeatMs),
    );
  }

  /** Closes without waiting for the server. */
  private cutOff(reason: unknown): void {
    if (!this.closed) this.end(reason).catch(ignore);
    this.client.connection?.stream?.destroy();
  }

  private end(reason: unknown): Promise<void> {
    this.closed = { reason };
    clearTimeout(this.timer);
    this.onClose(reason);
    this.rejectPending(reason);
    for (const request of [...this.inFlight, ...this.backlog.takeAll()]) request.reject(reason);
    return this.client.end();
  }

  /** Rejects at the close. An ended client may never settle what it was doing, which would leave a timer running. */
  private untilClosed<T>(pending: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.rejectPending = reject;
      pending.then(resolve, reject);
    });
  }

  private async connect(): Promise<ServerFacts> {
    await this.untilClosed(this.client.connect());
    const [pid, version, applicationName, names, mayInspect] = await this.query(SERVER_FACTS);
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
      isPooled: Number(pid) !== this.client.processID,
      canInspect: mayInspect === '1',
      canQueue: mayInspect === '1' && known.includes(CLIENT_CHECK) && this.client.connection !== undefined,
    };
  }

  private async sendUntilDone(): Promise<void> {
    const { isPooled } = await this.server;
    while (this.isOpen) {
      if (!this.backlog.isEmpty) {
        await this.sendRequests();
      } else if (isPooled && this.transactionSince !== undefined && !this.hasLocksOrRequests) {
        this.transactionSince = undefined;
        await this.withinSilenceLimit(this.query('COMMIT'));
      } else {
        break;
      }
    }
    this.isSending = false;
  }

  private async sendRequests(): Promise<void> {
    this.inFlight = this.backlog.takeBatch();
    const columns = this.inFlight.map(({ expression }) => expression);
    const blocks = this.inFlight.some(({ kind }) => kind === 'blocking');
    const needsIdleLimit = blocks || this.isOnlyWaiting;
    // If the network is cut just as a lock is granted, our heartbeat must find out before the server passes it on.
    const idleMs = needsIdleLimit ? Math.ceil(this.limits.heartbeatMs + 1.2 * this.limits.silenceMs) : 0;
    if (needsIdleLimit || this.hasIdleLimit) columns.push(`set_config('${IDLE_LIMIT}', '${idleMs}', true)`);
    this.hasIdleLimit = needsIdleLimit;
    const comments = this.inFlight.map(({ comment }) => (comment ? `/* ${comment} */ ` : '')).join('');
    const answer = this.query(`${this.opening()}SELECT ${comments}${columns.join(', ')}`);
    const values = await (blocks ? answer : this.withinSilenceLimit(answer));
    this.inFlight.splice(0).forEach((request, column) => request.resolve(values[column]));
  }

  /**
   * Returns the SQL that opens the transaction, or that replaces an old one, since `CREATE INDEX CONCURRENTLY` waits
   * for the end of any that it has seen running a statement. With `AND CHAIN` a pooler can't take the backend between.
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

  private withinSilenceLimit<T>(pending: Promise<T>): Promise<T> {
    return answerWithin(this.limits.silenceMs, 'PostgreSQL', pending);
  }
}

/** PostgreSQL allows 1664 columns. */
const MAX_BATCH = 1000;

/** A *try* takes a lock if it is free. A *blocking* column waits for one, so its answer has no time limit. */
type ColumnKind = 'plain' | 'try' | 'blocking';

/** One column of a statement, and the caller that waits for its value. */
interface ColumnRequest {
  readonly expression: string;
  readonly kind: ColumnKind;
  /** Goes near the statement's start, which is all that `pg_stat_activity` shows of it. */
  readonly comment: string | undefined;
  readonly resolve: (value: string) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * The columns that wait for a connection's next statement. Their order matters only when one statement can't carry
 * them all. Tries then go last, or unreleased locks would fill the server's lock table. Of the tries the newest go
 * first: taken in order, each would be answered after its caller had given up.
 */
class Backlog {
  private readonly urgent: ColumnRequest[] = [];
  private readonly tries: { readonly request: ColumnRequest; readonly since: number }[] = [];

  /** @param maxWaitMs After this long, a try that newer ones keep overtaking is refused. */
  constructor(private readonly maxWaitMs: number) {}

  get isEmpty(): boolean {
    return this.urgent.length + this.tries.length === 0;
  }

  add(request: ColumnRequest): void {
    if (request.kind === 'try') this.tries.push({ request, since: performance.now() });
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
