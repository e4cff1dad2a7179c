import type { DataSource, EntityManager } from 'typeorm';
import { expected } from '../../core/misuse.js';
import { checkOptional, checkOptions } from '../../core/options.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { ambientDriver, createUnroutedRunner } from './ambient.js';
import { connectionsOf } from './connections.js';
import { mysql, postgres } from './databases.js';

const WHERE = 'typeormDriver';

/**
 * The driver for a TypeORM `DataSource` on PostgreSQL or MySQL. Its handle is an `EntityManager`.
 *
 * @example
 * import type { DataSource } from 'typeorm';
 * declare const dataSource: DataSource;
 * const db = new Transactions(typeormDriver(dataSource, { ambient: true }));
 */
export function typeormDriver(
  dataSource: DataSource,
  options: {
    /**
     * Whether every repository, manager, entity and query runner of the data source takes part in the current
     * transaction. Otherwise only what comes from `db.current()` or `db.proxy` does. @default false
     */
    readonly ambient?: boolean | undefined;
  } = {},
): Driver<EntityManager> {
  if (!isObject(dataSource) || typeof dataSource.createQueryRunner !== 'function') {
    throw expected(WHERE, 'a TypeORM DataSource', dataSource);
  }
  checkOptions(WHERE, options, ['ambient']);
  checkOptional(WHERE, 'ambient', options.ambient, 'boolean');
  // The guarantees rest on how a database treats a failed statement, and on a connection for each transaction.
  const { type } = dataSource.options;
  if (type !== 'postgres' && type !== 'mysql') {
    throw expected(WHERE, "a DataSource of type 'postgres' or 'mysql'", type);
  }
  const database = type === 'postgres' ? postgres : mysql;
  return options.ambient
    ? ambientDriver(dataSource, database)
    : connectionsOf(dataSource, database, () => createUnroutedRunner(dataSource));
}
