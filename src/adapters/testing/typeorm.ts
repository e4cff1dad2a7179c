/** TypeORM's repositories and builders escape a wrapper of the manager, but all of them end at a query runner. */
import type { DataSource, EntityManager, QueryRunner } from 'typeorm';
import { isObject, READY } from '../../core/thenable.js';
import type { Router } from '../../transactions/router.js';
import { routedRunnerClass, type RunnerClass } from '../typeorm/routed-runner.js';

/** Runs one use of a handle so that the sandbox can tell whose handle it was. */
export type Mark = <R>(use: () => R) => R;

export function isEntityManager(handle: unknown): handle is EntityManager {
  return isObject(handle) && '@instanceof' in handle && handle['@instanceof'] === Symbol.for('EntityManager');
}

/** A manager on the same connection, with a runner of its own. */
export function markedManager(manager: EntityManager, mark: Mark): EntityManager {
  const real = manager.queryRunner as QueryRunner;
  const runner = Object.create(real) as QueryRunner;
  const Broadcaster = real.broadcaster.constructor as new (runner: QueryRunner) => unknown;
  Object.assign(runner, {
    query: (...args: Parameters<QueryRunner['query']>) => mark(() => real.query(...args)),
    release: () => READY,
    // After the end, the sandbox's refusal says more than TypeORM's.
    isReleased: false,
    broadcaster: new Broadcaster(runner),
    data: {},
  });
  return dataSourceOf(manager).createEntityManager(runner);
}

/**
 * The plain manager of a driver without `ambient`. Like the data source's own, it takes a runner for each use and
 * begins a transaction for a `save`, but those follow `router`. The data source itself is left alone.
 */
export function managerOn(plain: EntityManager, router: Router<EntityManager>): EntityManager {
  const real = dataSourceOf(plain);
  const dataSource = Object.create(real) as DataSource;
  const RoutedRunner = routedRunnerClass(real.createQueryRunner().constructor as RunnerClass, router);
  dataSource.createQueryRunner = (mode) => {
    const runner = new RoutedRunner(real.driver, mode ?? 'master') as QueryRunner;
    return Object.assign(runner, { manager: dataSource.createEntityManager(runner) });
  };
  return Object.assign(dataSource, { manager: dataSource.createEntityManager() }).manager;
}

function dataSourceOf(manager: EntityManager): DataSource {
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- TypeORM 0.3 has no other name for it
  return manager.connection;
}
