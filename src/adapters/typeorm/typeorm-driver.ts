import { QueryFailedError, type DataSource, type EntityManager } from 'typeorm';
import { expected } from '../../core/misuse.js';
import { checkOptions } from '../../core/options.js';
import { ignore, isObject } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import { sharedState } from '../../scope/shared.js';
import { currentContext } from '../../transactions/context.js';
import type { Driver } from '../../transactions/driver.js';
import { rolledBack } from '../../transactions/errors.js';
import type { Transaction } from '../../transactions/transaction.js';
import { isolationOf } from '../databases/drivers.js';
import { replaceRunners, routePool, type RoutedPool } from './internals.js';
import { anchoredRunner, managerMethods } from './managers.js';
import { routedRunnerClass, subscribersRunners } from './runners.js';

const WHERE = 'typeormDriver';
const TYPES = ['postgres', 'mysql', 'mariadb'];

declare module '../../scope/shared.js' {
  interface SharedState {
    typeormDrivers?: WeakMap<object, Driver<unknown>>;
  }
}

/**
 * The driver for a TypeORM `DataSource` on PostgreSQL, MySQL or MariaDB. From this call on, every repository,
 * manager and query runner of the data source follows the current transaction, and so does its pool.
 *
 * @example
 * import type { DataSource } from 'typeorm';
 * declare const dataSource: DataSource;
 * const db = new Transactions(typeormDriver(dataSource));
 */
export function typeormDriver(
  dataSource: DataSource,
  options: {
    /** It has no effect: the driver always covers the whole data source. */
    readonly ambient?: true | undefined;
  } = {},
): Driver<EntityManager> {
  if (!isObject(dataSource) || typeof dataSource.createQueryRunner !== 'function') {
    throw expected(WHERE, 'a TypeORM DataSource', dataSource);
  }
  checkOptions(WHERE, options, ['ambient']);
  if ((options.ambient as unknown) !== true && options.ambient !== undefined) {
    throw new TypeError(
      `${WHERE}: it always covers the whole DataSource, so remove the option ambient. For work that must outlive a ` +
        "rollback, use propagation: 'suspend' or detached().",
    );
  }
  const { type } = dataSource.options;
  if (!TYPES.includes(type))
    throw expected(WHERE, "a DataSource of type 'postgres', 'mysql' or 'mariadb'", type);
  const drivers = (sharedState().typeormDrivers ??= new WeakMap());
  if (!drivers.has(dataSource)) drivers.set(dataSource, cover(dataSource));
  return drivers.get(dataSource) as Driver<EntityManager>;
}

/** Changes this one data source and what it makes, and no prototype. */
function cover(dataSource: DataSource): Driver<EntityManager> {
  const pool = routePool(dataSource);
  replaceRunners(dataSource, (Base) => routedRunnerClass(Base, pool));
  const methods = managerMethods(dataSource, pool);
  const createManager = dataSource.createEntityManager.bind(dataSource);
  dataSource.createEntityManager = (runner) => Object.assign(createManager(runner), methods);
  noteClient(dataSource);

  const onBegin = (): Promise<void> => announceTransaction(dataSource, pool);
  const isHeard = (): unknown =>
    dataSource.subscribers.length || dataSource.options.logging || dataSource.options.logger;
  Object.defineProperty(pool.router, 'onBegin', {
    get: () => (isHeard() ? onBegin : undefined),
    configurable: true,
  });

  const routed = pool.router.driverOn(Object.assign(dataSource.manager, methods));
  return Object.defineProperties(routed, {
    begin: { value: beginningAsTypeorm(dataSource, routed) },
    maxConnections: { get: () => (dataSource.isInitialized ? pool.router.inner.maxConnections : undefined) },
  });
}

/** Adds the default isolation that a data source may have from TypeORM 1.0, and TypeORM's error for a refused COMMIT. */
function beginningAsTypeorm(dataSource: DataSource, driver: Driver<EntityManager>): typeof driver.begin {
  const [begin, { rules }] = [driver.begin.bind(driver), driver];
  return (run, options) => {
    const isolation =
      options.isolation ?? isolationOf((dataSource.options as { isolationLevel?: string }).isolationLevel);
    if (isolation) (options.transaction as Transaction).connection.isolation = isolation;
    let hasBegun = false;
    const wrap = (error: Error): never => {
      throw hasBegun && rules?.isCommitRefusal?.(error)
        ? new QueryFailedError('COMMIT', undefined, error)
        : error;
    };
    const noted: typeof run = (handle, execute) => ((hasBegun = true), run(handle, execute));
    return begin(noted, isolation ? { ...options, isolation } : options).then(undefined, wrap);
  };
}

/** Tells the subscribers and the logger what they would hear of a transaction of TypeORM's own. */
async function announceTransaction(dataSource: DataSource, pool: RoutedPool): Promise<void> {
  const transaction = currentContext(pool.router)?.transaction as Transaction;
  const runner = anchoredRunner(dataSource, pool);
  const { anchor, broadcaster } = runner;
  subscribersRunners.set(transaction, runner);
  const before = async (step: string, sql: string): Promise<void> => {
    await broadcaster.broadcast(`BeforeTransaction${step}`);
    dataSource.logger.logQuery(sql, undefined, runner as never);
    await broadcaster.broadcast('BeforeQuery', sql);
  };
  const after = async (step: string, sql: string): Promise<void> => {
    await broadcaster.broadcast('AfterQuery', sql, undefined, true);
    await broadcaster.broadcast(`AfterTransaction${step}`);
  };
  /** After the end, what a subscriber sends runs outside, on a connection that the runner must give back. */
  const ended = (announce: () => Promise<void>) => async (): Promise<void> => {
    runner.anchor = undefined;
    try {
      await announce();
    } finally {
      await runner.connecting?.catch(ignore);
      await runner.release();
      runner.anchor = anchor;
    }
  };
  const beforeCommit = (): Promise<void> =>
    before('Commit', 'COMMIT').catch((error: unknown) => {
      throw rolledBack('a subscriber failed before COMMIT', { error });
    });

  // It goes behind the body's own hooks, which may still write.
  transaction.beforeCommit.push(() => transaction.beforeCommit.push(beforeCommit));
  transaction.afterCommit.push(ended(() => after('Commit', 'COMMIT')));
  transaction.afterRollback.push(
    ended(() => before('Rollback', 'ROLLBACK').then(() => after('Rollback', 'ROLLBACK'))),
  );
  await before('Start', 'START TRANSACTION');
  await after('Start', 'START TRANSACTION');
}
