/** Makes all that comes from one data source take part. Only that instance is changed, and what it makes. */
import type { DataSource, EntityManager, QueryRunner } from 'typeorm';
import type { Driver } from '../../transactions/driver.js';
import { routed, type Router } from '../../transactions/router.js';
import { connectionsOf } from './connections.js';
import type { Database } from './databases.js';
import { managerMethods, notingWrites } from './managers.js';
import { routedRunnerClass, type RunnerClass } from './routed-runner.js';

interface Ambient {
  readonly driver: Driver<EntityManager>;
  /** Makes a runner that stays on its own connection. */
  readonly createUnrouted: () => QueryRunner;
}

const ambients = new WeakMap<DataSource, Ambient>();

/** A data source can follow only one driver, so it always gets the same. */
export function ambientDriver(dataSource: DataSource, database: Database): Driver<EntityManager> {
  if (!ambients.has(dataSource)) ambients.set(dataSource, makeAmbient(dataSource, database));
  return (ambients.get(dataSource) as Ambient).driver;
}

/** A runner for a transaction of ours, which must not be sent on to another. */
export function createUnroutedRunner(dataSource: DataSource): QueryRunner {
  return ambients.get(dataSource)?.createUnrouted() ?? dataSource.createQueryRunner();
}

function makeAmbient(dataSource: DataSource, database: Database): Ambient {
  const { driver: typeorm } = dataSource;
  const Base = typeorm.createQueryRunner('master').constructor as RunnerClass;
  class TransactionRunner extends Base {}
  let Next: RunnerClass | undefined;
  // Through the data source, which gives the runner its manager.
  const createUnrouted = (): QueryRunner => {
    Next = TransactionRunner;
    try {
      return dataSource.createQueryRunner();
    } finally {
      Next = undefined;
    }
  };

  const driver = routed(notingWrites(connectionsOf(dataSource, database, createUnrouted)), (router) => {
    const RoutedRunner = routedRunnerClass(Base, router);
    typeorm.createQueryRunner = (mode) => new (Next ?? RoutedRunner)(typeorm, mode) as QueryRunner;
    refuseEarlierRunners(dataSource, router, Base);

    const methods = managerMethods(router);
    const createManager = dataSource.createEntityManager.bind(dataSource);
    dataSource.createEntityManager = (runner) => Object.assign(createManager(runner), methods);
    return Object.assign(dataSource.manager, methods);
  });
  return { driver, createUnrouted };
}

/** TypeORM keeps no list of the runners that it has made, but each tells the logger before it sends a statement. */
function refuseEarlierRunners(
  dataSource: DataSource,
  router: Router<EntityManager>,
  Unrouted: RunnerClass,
): void {
  const { logger } = dataSource;
  const logQuery = logger.logQuery.bind(logger);
  logger.logQuery = (sql, values, runner): unknown => {
    // Several data sources may share a logger.
    const isEarlier =
      runner?.constructor === Unrouted && 'driver' in runner && runner.driver === dataSource.driver;
    if (isEarlier && router.isRouting) {
      throw new TypeError(
        "This query runner was made before typeormDriver was called, so it can't take part in a transaction. " +
          'Call dataSource.createQueryRunner() where it is needed.',
      );
    }
    return logQuery(sql, values, runner);
  };
}
