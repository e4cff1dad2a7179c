import type {
  Pool,
  PoolClient,
  QueryArrayConfig,
  QueryArrayResult,
  QueryConfig,
  QueryResult,
  QueryResultRow,
} from 'pg';
import type { Failure } from '../../core/protocol.js';
import { hasCode } from '../../transactions/causes.js';
import type { Driver, Guard } from '../../transactions/driver.js';
import { answeredWithRollback, brokeBeforeCommit, silentConnectionError } from '../databases/errors.js';
import { postgresqlBegin, postgresqlRules } from '../databases/postgresql.js';
import { cancellerOf } from './cancel.js';
import { checkPool } from './pool.js';

/**
 * pg's `query`, in its promise forms. Outside a transaction it is the pool.
 *
 * @example
 * declare const db: Transactions<PgHandle>;
 * const { rows } = await db.current().query<{ id: string }>('SELECT id FROM accounts');
 */
export interface PgHandle {
  query<Row extends unknown[] = unknown[]>(
    query: QueryArrayConfig<unknown[]>,
    values?: unknown[],
  ): Promise<QueryArrayResult<Row>>;
  query<Row extends QueryResultRow = Record<string, unknown>>(
    query: string | QueryConfig<unknown[]>,
    values?: unknown[],
  ): Promise<QueryResult<Row>>;
}

/**
 * The driver for a pg pool.
 *
 * @example
 * import { Pool } from 'pg';
 * const db = new Transactions(pgDriver(new Pool()));
 */
export function pgDriver(pool: Pool): Driver<PgHandle> {
  checkPool('pgDriver', pool);
  return {
    handle: pool,
    maxConnections: pool.options.max,
    beginsReadOnly: true,
    rules: postgresqlRules,

    async begin(run, options) {
      let breakage: Failure | undefined;
      const onError = (error: unknown): void => void (breakage ??= { error });
      const client = await checkOut(pool, onError);
      let isReleased = false;
      /** Until the server has answered COMMIT or ROLLBACK, the connection's next user could commit our writes. */
      let mayBeOpen = false;
      const release = (): void => {
        if (isReleased) return;
        isReleased = true;
        const mustClose = mayBeOpen || breakage !== undefined;
        if (!mustClose) client.off('error', onError);
        client.release(mustClose);
      };
      const destroy = (): void => {
        onError(silentConnectionError());
        release();
      };

      try {
        options.onConnect?.({ cancel: cancellerOf(client), destroy });
        mayBeOpen = true;
        await client.query(postgresqlBegin(options));
        try {
          await run(guarded(client, options.guard), (sql) => client.query(sql));
        } catch (error) {
          // Closing the connection rolls back too.
          if (!breakage) await client.query('ROLLBACK');
          mayBeOpen = false;
          throw error;
        }
        if (breakage) throw brokeBeforeCommit(breakage);
        let answer: QueryResult;
        try {
          answer = await client.query('COMMIT');
          mayBeOpen = false;
        } catch (error) {
          mayBeOpen = !leavesConnectionFit(error);
          throw error;
        }
        if (answer.command === 'ROLLBACK') throw answeredWithRollback();
      } finally {
        release();
      }
    },
  };
}

/** `idle_in_transaction_session_timeout` (25P03) refuses the COMMIT, but also ends the session. */
function leavesConnectionFit(commitError: unknown): boolean {
  return postgresqlRules.isCommitRefusal(commitError) && !hasCode(commitError, '25P03');
}

/**
 * While a client is checked out the pool doesn't listen, and a killed connection would end the process. That
 * news may be in the very packet that made the client ready, so listening can't wait for a promise.
 */
export function checkOut(pool: Pool, onError: (error: unknown) => void): Promise<PoolClient> {
  return new Promise((resolve, reject) => {
    pool.connect((error, client) =>
      client && !error ? resolve(client.on('error', onError)) : reject(error),
    );
  });
}

type Query = QueryConfig<unknown[]> & { callback?: unknown; submit?: unknown };

function guarded(client: PgHandle, guard: Guard): PgHandle {
  const guardedQuery = (
    config: string | QueryConfig<unknown[]>,
    values?: unknown[],
    callback?: unknown,
  ): Promise<QueryResult> => {
    const query: Query = typeof config === 'string' ? { text: config } : config;
    // Neither tells when it has finished, so it could run on past the end. Their callers await no promise.
    if (typeof values === 'function' || callback || query.submit || hasOwnCallback(query)) {
      throw new TypeError(
        "A transaction's handle takes no callback, cursor or stream. Await query(text, values).",
      );
    }
    return guard(() => client.query(query.callback ? withoutCallback(query) : config, values), query.text);
  };
  return { query: guardedQuery };
}

/** The callback would get the answer. */
function withoutCallback(query: Query): Query {
  return Object.create(query, { callback: { value: undefined, writable: true } }) as Query;
}

/** Before 8.23.1 the pool leaves a nameless callback in a config that it has run. A user's has a name. */
function hasOwnCallback({ callback }: Query): boolean {
  return typeof callback === 'function' && callback.name !== '';
}
