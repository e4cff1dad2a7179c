import type { EventEmitter } from 'node:events';
import type { DataSource, EntityManager } from 'typeorm';
import { expected } from '../../core/misuse.js';
import { ignore, isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { GuardedRunner } from './guarded-runner.js';

/**
 * The driver for a TypeORM `DataSource` on PostgreSQL. Its handle is an `EntityManager`.
 *
 * @example
 * import type { DataSource } from 'typeorm';
 * declare const dataSource: DataSource;
 * const db = new Transactions(typeormDriver(dataSource));
 */
export function typeormDriver(dataSource: DataSource): Driver<EntityManager> {
  if (!isObject(dataSource) || typeof dataSource.createQueryRunner !== 'function') {
    throw expected('typeormDriver', 'a TypeORM DataSource', dataSource);
  }
  // The guarantees rest on how PostgreSQL treats a failed statement, and on a connection for each transaction.
  if (dataSource.options.type !== 'postgres') {
    throw expected('typeormDriver', "a DataSource of type 'postgres'", dataSource.options.type);
  }

  return {
    handle: dataSource.manager,

    /** The pool exists only once the data source is initialised. */
    get maxConnections() {
      return poolOf(dataSource)?.options.max;
    },

    async begin(run, { isolation, guard }) {
      listenFromCheckOut(poolOf(dataSource));
      const runner = new GuardedRunner(dataSource.createQueryRunner(), guard);
      try {
        await runner.start(isolation);
        await run(runner.manager, (sql) => runner.execute(sql));
        await runner.commit();
      } finally {
        await runner.close();
      }
    },
  };
}

/** As much of pg's pool as is needed here. */
interface Pool extends EventEmitter {
  readonly options: { readonly max?: number };
}

function poolOf(dataSource: DataSource): Pool | undefined {
  return (dataSource.driver as { master?: Pool }).master;
}

/**
 * TypeORM listens for a client's errors a tick after it gets the client, and a connection that is killed in
 * that gap would end the process. With this, its first statement fails instead.
 */
function listenFromCheckOut(pool: Pool | undefined): void {
  if (pool?.listenerCount('acquire', keepListener) === 0) pool.on('acquire', keepListener);
}

function keepListener(client: EventEmitter): void {
  if (client.listenerCount('error', ignore) === 0) client.on('error', ignore);
}
