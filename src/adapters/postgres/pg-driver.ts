import type {
  Pool,
  QueryArrayConfig,
  QueryArrayResult,
  QueryConfig,
  QueryResult,
  QueryResultRow,
  Submittable,
} from 'pg';
import type { Driver } from '../../transactions/driver.js';
import { checkPool } from './internals.js';
import { pgRouter } from './routed-pool.js';

/**
 * pg's `query`. Outside a transaction it is the pool, and inside one it stays on that transaction.
 *
 * @example
 * declare const db: Transactions<PgHandle>;
 * const { rows } = await db.current().query<{ id: string }>('SELECT id FROM accounts');
 */
export interface PgHandle {
  query<Stream extends Submittable>(cursorOrStream: Stream): Stream;
  query<Row extends unknown[] = unknown[]>(
    query: QueryArrayConfig<unknown[]>,
    values?: unknown[],
  ): Promise<QueryArrayResult<Row>>;
  query<Row extends QueryResultRow = Record<string, unknown>>(
    query: string | QueryConfig<unknown[]>,
    values?: unknown[],
  ): Promise<QueryResult<Row>>;
  query<Row extends QueryResultRow = Record<string, unknown>>(
    query: string | QueryConfig<unknown[]>,
    ...valuesAndCallback: [
      ...([] | [values: unknown[]]),
      callback: (error: Error, result: QueryResult<Row>) => void,
    ]
  ): void;
}

/**
 * The driver for a pg pool. From this call on, the pool itself follows the current transaction, and so does every
 * library that uses it.
 *
 * @example
 * import { Pool } from 'pg';
 * const db = new Transactions(pgDriver(new Pool()));
 */
export function pgDriver(pool: Pool): Driver<PgHandle> {
  checkPool('pgDriver', pool);
  return pgRouter(pool).driverOn<PgHandle>(pool);
}
