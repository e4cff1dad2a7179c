import { detached, within } from 'context-decorators';
import type { Driver, TransactionOptions, Transactions } from 'context-decorators/transactions';
import type { ClientBase } from 'pg';
import type { Model, Sequelize } from 'sequelize';

type Callback = (error: unknown, result?: unknown) => void;

/** What Sequelize uses of a connection. Only `joinSequelize` needs it. */
export type Connection = { query(sql: string, ...valuesAndCallback: unknown[]): void } | undefined;

export function sequelizeDriver({ connectionManager: pool }: Sequelize): Driver<Connection> {
  return {
    handle: undefined,
    async begin(run, { isolation, guard }) {
      const client = (await detached(() => pool.getConnection({ type: 'write' }))) as ClientBase;
      const query = (sql: string, ...rest: unknown[]) => {
        const done = rest.pop() as Callback;
        guard(() => client.query(sql, rest[0] as unknown[]), sql).then((r) => done(null, r), done);
      };
      try {
        await client.query(isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN');
        await run({ query }, (sql) => client.query(sql));
        await client.query('COMMIT');
        pool.releaseConnection(client);
      } catch (error) {
        await client.query('ROLLBACK').then(
          () => pool.releaseConnection(client),
          () => pool.destroyConnection(client),
        );
        throw error;
      }
    },
  };
}

/** Makes every model and query of `sequelize` run in the current transaction of `db`. */
export function joinSequelize(db: Transactions<Connection>, sequelize: Sequelize): void {
  const pool = sequelize.connectionManager;
  const [acquire, release] = [pool.getConnection.bind(pool), pool.releaseConnection.bind(pool)];
  pool.getConnection = async (options) => db.current() ?? acquire(options);
  pool.releaseConnection = (connection) => ('end' in connection ? release(connection) : undefined);

  // Sequelize forgets an instance's changes when it saves them, so a retry's save() would write nothing.
  sequelize.addHook('beforeSave', (instance: Model) => {
    const [wasNew, changed] = [instance.isNewRecord, instance.changed() || []];
    db.afterRollback(() => {
      instance.isNewRecord ||= wasNew;
      for (const name of changed) instance.changed(name as keyof Model, true);
    });
  });

  const ownTransaction = sequelize.transaction.bind(sequelize) as (...args: unknown[]) => Promise<never>;
  sequelize.transaction = async (...args: unknown[]) => {
    const connection = db.current();
    if (!connection) return ownTransaction(...args);
    const body = args.at(-1) as ((transaction: object) => Promise<never>) | undefined;
    if (typeof body !== 'function') throw new TypeError('In a transaction, transaction() needs a callback.');
    const { isolationLevel } = args[0] as { isolationLevel?: string };
    const isolation = isolationLevel?.toLowerCase() as TransactionOptions['isolation'];
    const savepoint = db.transaction({ propagation: 'savepoint', isolation });
    const transaction = { connection, afterCommit: (hook: () => unknown) => void db.afterCommit(hook) };
    return within(savepoint, () => body(transaction));
  };
}
