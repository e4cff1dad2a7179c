import { within } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import type { TransactionOptions, Transactions } from 'context-decorators/transactions';
import createKnex, { type Knex } from 'knex';
import type { Pool, PoolClient, QueryConfig } from 'pg';

type Callback = (error: unknown, result?: unknown) => void;

/** A Knex whose queries run in the current transaction of `db`, and otherwise on `pool`. */
export function knexOn(db: Transactions<PgHandle>, pool: Pool, config?: Knex.Config): Knex {
  const knex = createKnex({ ...config, client: 'pg' });
  const client = knex.client as Knex.Client;
  const ownTransaction = client.transaction.bind(client);
  // The query reports a broken connection. With no listener, that would also end the process.
  const ignore = () => {};

  Object.assign(client, {
    async acquireConnection() {
      const handle = db.current();
      if (handle === pool) return (await pool.connect()).on('error', ignore);
      return {
        query: (query: QueryConfig, done: Callback) => handle.query(query).then((r) => done(null, r), done),
      };
    },
    releaseConnection(connection: PoolClient | object) {
      if ('release' in connection) connection.off('error', ignore).release();
      return Promise.resolve();
    },
    transaction(body: (knex: Knex) => unknown, options?: Knex.TransactionConfig) {
      if (db.current() === pool) return ownTransaction(body, options, null);
      const isolation = options?.isolationLevel as TransactionOptions['isolation'];
      return within(db.transaction({ propagation: 'savepoint', isolation }), async () => await body(knex));
    },
  });
  return knex;
}
