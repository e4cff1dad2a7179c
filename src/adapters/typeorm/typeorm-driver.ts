import type { DataSource, EntityManager } from 'typeorm';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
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
      return (dataSource.driver as { master?: { options: { max?: number } } }).master?.options.max;
    },

    async begin(run, { isolation, guard }) {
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
