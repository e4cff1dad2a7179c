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
import type { BeginOptions, Driver } from '../../transactions/driver.js';
import { rolledBack } from '../../transactions/errors.js';
import { isRefusal } from '../../transactions/sql.js';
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

    async begin(run, { isolation, guard }) {
      let breakage: Failure | undefined;
      const onError = (error: unknown): void => void (breakage ??= { error });
      const client = await checkOut(pool, onError);
      // Only a clearly refused COMMIT leaves the connection fit to be used again.
      const control = (sql: string): Promise<QueryResult> =>
        client.query(sql).catch((error: unknown) => {
          if (sql !== 'COMMIT' || !isRefusal(error)) onError(error);
          throw error;
        });

      try {
        await control(isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN');
        try {
          await run(guarded(client, guard), (sql) => client.query(sql));
        } catch (error) {
          await control('ROLLBACK');
          throw error;
        }
        if (breakage) throw rolledBack('its connection broke before COMMIT', breakage);
        const { command } = await control('COMMIT');
        if (command === 'ROLLBACK') throw rolledBack('the server answered COMMIT with ROLLBACK');
      } finally {
        client.off('error', onError);
        client.release(breakage !== undefined);
      }
    },
  };
}

/**
 * While a client is checked out the pool doesn't listen, and a killed connection would end the process. That
 * news may be in the very packet that made the client ready, so listening can't wait for a promise.
 */
function checkOut(pool: Pool, onError: (error: unknown) => void): Promise<PoolClient> {
  return new Promise((resolve, reject) => {
    pool.connect((error, client) =>
      client && !error ? resolve(client.on('error', onError)) : reject(error),
    );
  });
}

type Query = QueryConfig<unknown[]> & { callback?: unknown; submit?: unknown };

function guarded(client: PgHandle, guard: BeginOptions['guard']): PgHandle {
  const guardedQuery = (
    config: string | QueryConfig<unknown[]>,
    values?: unknown[],
    callback?: unknown,
  ): Promise<QueryResult> => {
    const query: Query = typeof config === 'string' ? { text: config } : config;
    // Neither tells when it has finished, so it could run on past the end. Their callers await no promise.
    if (typeof values === 'function' || callback || query.callback || query.submit) {
      throw new TypeError(
        "A transaction's handle takes no callback, cursor or stream. Await query(text, values).",
      );
    }
    return guard(() => client.query(config, values), query.text);
  };
  return { query: guardedQuery };
}
