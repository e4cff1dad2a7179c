/** What differs between TypeORM on PostgreSQL and on MySQL. */
import type { EventEmitter } from 'node:events';
import type { DataSource, QueryRunner } from 'typeorm';
import { ignore } from '../../core/thenable.js';
import type { DatabaseRules, Interrupts } from '../../transactions/driver.js';
import { earlyCommitIn, mysqlRules } from '../databases/mysql.js';
import { postgresqlRules } from '../databases/postgresql.js';
import { cancelStatement, destroyConnection, type CoreConnection } from '../mysql/cancel.js';
import { cancellerOf } from '../postgres/cancel.js';

/** A query runner's connection, for as long as one transaction has it. */
export interface Session extends Interrupts {
  isBroken(): boolean;
  /** With `mustClose`, the pool closes the connection. */
  release(mustClose: boolean): Promise<void>;
}

export interface Database {
  readonly rules: DatabaseRules;
  /** The pool exists only once the data source is initialised. */
  poolSize(dataSource: DataSource): number | undefined;
  connect(runner: QueryRunner, dataSource: DataSource): Promise<Session>;
  /** Gives an error if this answer to a statement shows that it ended the transaction. */
  earlyCommitIn?(answer: unknown): Error | undefined;
}

/** As much of pg's pool as is needed here. */
interface PgPool extends EventEmitter {
  readonly options: { readonly max?: number };
}

export const postgres: Database = {
  rules: postgresqlRules,
  poolSize: (dataSource) => pgPoolOf(dataSource)?.options.max,

  async connect(runner, dataSource) {
    listenFromCheckOut(pgPoolOf(dataSource));
    const client = (await runner.connect()) as object;
    const release = (mustClose: boolean): Promise<void> =>
      (runner as QueryRunner & { releasePostgresConnection: typeof release }).releasePostgresConnection(
        mustClose,
      );
    return {
      cancel: cancellerOf(client),
      destroy: () => void release(true),
      release,
      // TypeORM releases a runner as soon as its connection breaks.
      isBroken: () => runner.isReleased,
    };
  },
};

export const mysql: Database = {
  rules: mysqlRules,
  earlyCommitIn,
  poolSize: ({ driver }) =>
    (driver as { pool?: { config: { connectionLimit?: number } } }).pool?.config.connectionLimit || undefined,

  async connect(runner) {
    const connection = (await runner.connect()) as CoreConnection & EventEmitter;
    if (!('promise' in connection)) {
      await runner.release();
      throw new TypeError("typeormDriver: on MySQL it needs mysql2. Set connectorPackage: 'mysql2'.");
    }
    let isBroken = false;
    const onError = (): void => void (isBroken = true);
    connection.on('error', onError);
    return {
      isBroken: () => isBroken,
      cancel: () => cancelStatement(connection),
      destroy() {
        onError();
        destroyConnection(connection);
      },
      release(mustClose) {
        if (mustClose || isBroken) connection.destroy();
        else connection.off('error', onError);
        return runner.release();
      },
    };
  },
};

function pgPoolOf(dataSource: DataSource): PgPool | undefined {
  return (dataSource.driver as { master?: PgPool }).master;
}

/**
 * TypeORM listens for a client's errors a tick after it gets the client, and a connection that is killed in
 * that gap would end the process. With this, its first statement fails instead.
 */
function listenFromCheckOut(pool: PgPool | undefined): void {
  if (pool?.listenerCount('acquire', keepListener) === 0) pool.on('acquire', keepListener);
}

function keepListener(client: EventEmitter): void {
  if (client.listenerCount('error', ignore) === 0) client.on('error', ignore);
}
