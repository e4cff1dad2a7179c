/** Makes all that comes from one data source take part. Only that instance is changed, and what it makes. */
import type { DataSource, EntityManager, QueryRunner } from 'typeorm';
import type { Driver } from '../../transactions/driver.js';
import { routed, type Router } from '../../transactions/router.js';
import { connectionsOf } from './connections.js';
import type { Database } from './databases.js';
import { managerMethods, notingWrites } from './managers.js';
import { RunnerRoute } from './runner-route.js';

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
  const createRunner = dataSource.createQueryRunner.bind(dataSource);
  const createManager = dataSource.createEntityManager.bind(dataSource);
  /** The runners that have been made from now on. That of a transaction has no route. */
  const routes = new WeakMap<QueryRunner, RunnerRoute | undefined>();
  const createUnrouted = (): QueryRunner => {
    const runner = createRunner();
    routes.set(runner, undefined);
    return runner;
  };

  const driver = routed(notingWrites(connectionsOf(dataSource, database, createUnrouted)), (router) => {
    const methods = managerMethods(router, (runner) => routes.get(runner));
    dataSource.createEntityManager = (runner) => Object.assign(createManager(runner), methods);
    dataSource.createQueryRunner = (mode) => {
      const runner = createRunner(mode);
      routes.set(runner, new RunnerRoute(runner, router));
      return runner;
    };
    refuseEarlierRunners(dataSource, router, (runner) => routes.has(runner));
    return Object.assign(dataSource.manager, methods);
  });
  return { driver, createUnrouted };
}

/** TypeORM keeps no list of the runners that it has made, but each tells the logger before it sends a statement. */
function refuseEarlierRunners(
  dataSource: DataSource,
  router: Router<EntityManager>,
  isKnown: (runner: QueryRunner) => boolean,
): void {
  const { logger } = dataSource;
  const logQuery = logger.logQuery.bind(logger);
  logger.logQuery = (sql, values, runner): unknown => {
    // Several data sources may share a logger.
    const isOurs = runner && 'driver' in runner && runner.driver === dataSource.driver;
    if (isOurs && !isKnown(runner) && router.isRouting) {
      throw new TypeError(
        "This query runner was made before typeormDriver was called, so it can't take part in a transaction. " +
          'Call dataSource.createQueryRunner() where it is needed.',
      );
    }
    return logQuery(sql, values, runner);
  };
}
