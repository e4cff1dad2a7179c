/**
 * The data source's pool is routed like any other (internals.ts), and that pool begins and ends the transactions. This
 * folder adds what TypeORM itself must know of them.
 *
 * TypeORM makes a *runner* (a `QueryRunner`) for each operation, and sends every statement through one. Inside a
 * transaction a runner *takes part*: it uses that transaction's connection, even if it has one of its own (runners.ts).
 * An *anchored* runner stays on one transaction, wherever it is used. A manager's `transaction` and `save`, which
 * would begin transactions of TypeORM's own, begin ours (managers.ts).
 */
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
import { managerMethods } from './managers.js';
import { anchoredRunner, routedRunnerClass, subscribersRunners } from './runners.js';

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
  if (!drivers.has(dataSource)) drivers.set(dataSource, routeDataSource(dataSource));
  return drivers.get(dataSource) as Driver<EntityManager>;
}

/** Changes this one data source and what it makes, and no prototype. */
function routeDataSource(dataSource: DataSource): Driver<EntityManager> {
  const pool = routePool(dataSource);
  replaceRunners(dataSource, (Base) => routedRunnerClass(Base, pool));
  const methods = managerMethods(dataSource, pool);
  const createManager = dataSource.createEntityManager.bind(dataSource);
  dataSource.createEntityManager = (runner) => Object.assign(createManager(runner), methods);
  noteClient(dataSource);

  // A transaction that nobody would hear of is not announced. Subscribers may be added at any time, hence the getter.
  const onBegin = (): Promise<void> => announceTransaction(dataSource, pool);
  const hasListeners = (): unknown =>
    dataSource.subscribers.length || dataSource.options.logging || dataSource.options.logger;
  Object.defineProperty(pool.router, 'onBegin', {
    get: () => (hasListeners() ? onBegin : undefined),
    configurable: true,
  });

  const driver = pool.router.driverOn(Object.assign(dataSource.manager, methods));
  return Object.defineProperties(driver, {
    begin: { value: beginLikeTypeorm(dataSource, driver) },
    maxConnections: { get: () => (dataSource.isInitialized ? pool.router.inner.maxConnections : undefined) },
  });
}

/**
 * Returns the driver's `begin` with two of TypeORM's habits: it uses the data source's default isolation, which
 * TypeORM has from 1.0 on, and reports a refused COMMIT as a `QueryFailedError`.
 */
function beginLikeTypeorm(dataSource: DataSource, driver: Driver<EntityManager>): typeof driver.begin {
  const begin = driver.begin.bind(driver);
  return (run, options) => {
    const isolation =
      options.isolation ?? isolationOf((dataSource.options as { isolationLevel?: string }).isolationLevel);
    if (isolation) (options.transaction as Transaction).connection.isolation = isolation;
    let hasBegun = false;
    const noteAndRun: typeof run = (handle, execute) => ((hasBegun = true), run(handle, execute));
    const wrapRefusal = (error: Error): never => {
      // A refused login looks like a refused COMMIT, but comes before the transaction has begun.
      const isRefusal = hasBegun && driver.rules?.isCommitRefusal?.(error);
      throw isRefusal ? new QueryFailedError('COMMIT', undefined, error) : error;
    };
    return begin(noteAndRun, isolation ? { ...options, isolation } : options).then(undefined, wrapRefusal);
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
  /** After the end, a subscriber's statements run outside, on a connection that the runner takes and must release. */
  const afterEnd = (announce: () => Promise<void>) => async (): Promise<void> => {
    runner.anchor = undefined;
    try {
      await announce();
    } finally {
      // A runner that is released while it waits for its connection would keep that for ever.
      await runner.connecting?.catch(ignore);
      await runner.release();
      runner.anchor = anchor;
    }
  };
  const beforeCommit = (): Promise<void> =>
    before('Commit', 'COMMIT').catch((error: unknown) => {
      throw rolledBack('a subscriber failed before COMMIT', { error });
    });

  // This hook adds the real one, which thus runs after the body's own hooks. Those may still write.
  transaction.beforeCommit.push(() => transaction.beforeCommit.push(beforeCommit));
  transaction.afterCommit.push(afterEnd(() => after('Commit', 'COMMIT')));
  transaction.afterRollback.push(
    afterEnd(() => before('Rollback', 'ROLLBACK').then(() => after('Rollback', 'ROLLBACK'))),
  );
  await before('Start', 'START TRANSACTION');
  await after('Start', 'START TRANSACTION');
}
