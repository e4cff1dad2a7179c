import type { Client, Pool, PoolConfig } from 'pg';
import { ignore } from '../../core/thenable.js';
import { answerWithin, SilenceError, type Lease } from '../../locking/provider.js';

/** Long enough that retries and back-to-back calls reuse the connection, short enough not to delay an exit. */
const LINGER_MS = 250;
/** A connection that the network has dropped gives no error until it is used. */
const HEARTBEAT_MS = 2000;
const MAX_STATEMENT_MS = 5000;

/**
 * The open transaction pins the session to one backend behind PgBouncer, which would otherwise share it among
 * clients. It holds no snapshot between statements, and must be exempt from the server's idle limits.
 * Without the keepalives, the locks of a host that has vanished would last for the system's default of two hours.
 */
const OPEN = `BEGIN ISOLATION LEVEL READ COMMITTED;
  SET LOCAL tcp_keepalives_idle = 10; SET LOCAL tcp_keepalives_interval = 5; SET LOCAL tcp_keepalives_count = 4;
  SELECT set_config(name, '0', true) FROM pg_settings
  WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')`;

/** One connection and the advisory locks on it. Any failure ends it, and with it every lock. */
export class LockSession {
  isOpen = true;
  private readonly client: Client;
  /** The ids that are held or being asked for. PostgreSQL would grant a session the same id twice. */
  private readonly claims = new Map<bigint, AbortController>();
  private lastStatement: Promise<unknown>;
  private timer: NodeJS.Timeout | undefined;

  constructor(pool: Pool) {
    const { Client: PoolsClient } = pool as unknown as { Client: new (config: PoolConfig) => Client };
    this.client = new PoolsClient(pool.options);
    this.client.on('error', (error) => this.close(error));
    this.lastStatement = this.limited(this.client.connect().then(() => this.query(OPEN)));
  }

  async tryLock(id: bigint): Promise<Lease | undefined> {
    if (this.claims.has(id)) {
      // The claim may be that of a caller who gave up on a silent server, which must not pass for a busy key.
      await this.lastStatement;
      return undefined;
    }
    const claim = new AbortController();
    this.claims.set(id, claim);
    this.restartTimer();
    if (await this.select(`pg_try_advisory_lock('${String(id)}'::bigint)`)) {
      return { signal: claim.signal, release: () => this.unlock(id, claim) };
    }
    this.drop(id);
    return undefined;
  }

  /** Any failure closes the session, which frees the lock. */
  private async unlock(id: bigint, claim: AbortController): Promise<void> {
    if (this.claims.get(id) !== claim) return;
    // The id stays claimed, but from here on a silent server is a failed release and no lost lease.
    this.claims.set(id, new AbortController());
    const wasHeld = await this.select(`pg_advisory_unlock('${String(id)}'::bigint)`).catch(
      (error: unknown) => {
        if (error instanceof SilenceError) throw error;
        // The connection has ended, perhaps a while ago.
        claim.abort(error);
      },
    );
    if (!wasHeld) claim.abort(new Error('PostgreSQL no longer had the lock at the release.'));
    this.drop(id);
  }

  /** The id is our own digits. As a parameter it would leave a portal open, whose snapshot holds back VACUUM. */
  private select(expression: string): Promise<boolean> {
    const answer = this.lastStatement.then(() =>
      this.limited(this.query(`SELECT ${expression}::int AS answer`)),
    );
    this.lastStatement = answer;
    return answer.then(({ rows }) => String(rows[0].answer) === '1');
  }

  /** The pool's `query_timeout` is for the application's queries. Here a short stall would lose every lock. */
  private query(text: string): Promise<{ rows: { answer?: unknown }[] }> {
    const config = { text, query_timeout: 2 ** 31 - 1 };
    return this.client.query(config);
  }

  private async limited<T>(pending: Promise<T>): Promise<T> {
    try {
      return await answerWithin(MAX_STATEMENT_MS, 'PostgreSQL', pending);
    } catch (error) {
      this.close(error);
      throw error;
    }
  }

  private drop(id: bigint): void {
    this.claims.delete(id);
    this.restartTimer();
  }

  private restartTimer(): void {
    clearTimeout(this.timer);
    if (!this.isOpen) return;
    this.timer =
      this.claims.size === 0
        ? setTimeout(() => this.close(undefined), LINGER_MS)
        : setTimeout(() => void this.select('1').then(() => this.restartTimer(), ignore), HEARTBEAT_MS);
  }

  private close(reason: unknown): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    clearTimeout(this.timer);
    for (const claim of this.claims.values()) claim.abort(reason);
    this.claims.clear();
    this.client.end().catch(ignore);
  }
}
