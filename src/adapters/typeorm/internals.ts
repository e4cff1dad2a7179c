/** All that the driver uses of TypeORM beyond its published types: its pools, and the class of its query runners. */
import { promisify } from 'node:util';
import type { DataSource, EntityManager } from 'typeorm';
import { checkMembers, poolRouters } from '../databases/drivers.js';
import { withoutContext, type PoolRouter } from '../databases/pools.js';
import type { CorePool, OnConnection } from '../mysql/internals.js';
import { MysqlRouter } from '../mysql/routed-pool.js';
import { PgRouter } from '../postgres/routed-pool.js';

const WHERE = 'typeormDriver';

/** The members of a runner that the driver overrides or reads. Each statement gets its connection from `connect`. */
export interface TypeormRunner {
  readonly manager: EntityManager;
  connect(): Promise<unknown>;
  query(sql: string, ...rest: unknown[]): Promise<unknown>;
  startTransaction(level?: string): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

export type RunnerClass = new (driver: unknown, mode: unknown) => TypeormRunner;

export interface Broadcaster {
  broadcast(event: string, ...args: unknown[]): Promise<void>;
}

interface DriverInternals {
  readonly master?: object;
  readonly pool?: object;
  readonly poolCluster?: { readonly _nodes?: { readonly MASTER?: { readonly pool?: object } } };
  readonly mysql?: object;
}

/** The pool of a data source, or with `replication` that of its primary. */
export interface RoutedPool {
  readonly router: PoolRouter<unknown>;
  /** Borrows the current transaction's connection through a view of the pool, so late work is refused. */
  borrow(): Promise<unknown>;
}

/** Routes the data source's pool, and the new one that each later `initialize` makes. */
export function routePool(dataSource: DataSource): RoutedPool {
  const { driver } = dataSource;
  const internals = driver as DriverInternals;
  const isPg = dataSource.options.type === 'postgres';
  if (!isPg && !(internals.mysql && 'createPoolPromise' in internals.mysql)) {
    throw new TypeError(`${WHERE}: on MySQL it needs mysql2. Set connectorPackage: 'mysql2'.`);
  }
  const find = (): object | undefined =>
    internals.master ?? internals.pool ?? internals.poolCluster?._nodes?.MASTER?.pool;
  let pool = find();
  let view: object;
  const poolOf = (): never => {
    if (!pool) throw new TypeError(`${WHERE}: the DataSource has no pool yet. Await its initialize() first.`);
    return pool as never;
  };
  // A pool that another driver has routed keeps its router. A new router gets its pool from `route`.
  const known = pool && (poolRouters().get(pool) as PgRouter | MysqlRouter | undefined);
  const router = known ?? (isPg ? new PgRouter(poolOf) : new MysqlRouter(poolOf));
  const route = (): void => {
    checkMembers(WHERE, 'TypeORM', { "pool in its driver's master, pool or poolCluster": (pool = find()) });
    if (!poolRouters().has(poolOf())) router.route(poolOf());
    view = router.viewOf(poolOf());
  };
  if (pool ?? dataSource.isInitialized) route();

  // These two open sockets, each of which would keep the context of that one caller.
  const connect = withoutContext(driver.connect.bind(driver));
  driver.connect = () => connect().then(route);
  driver.obtainSlaveConnection = withoutContext(driver.obtainSlaveConnection.bind(driver));

  const borrowMysql = promisify((done: OnConnection) => (view as CorePool).getConnection(done));
  return { router, borrow: isPg ? () => (view as TypeormRunner).connect() : borrowMysql };
}

/**
 * Makes the data source create its runners from the subclass that `extend` returns. That has accessors in place of
 * some fields, so TypeORM must assign those fields. If it defined them, they would hide the accessors.
 */
export function replaceRunners({ driver }: DataSource, extend: (Base: RunnerClass) => RunnerClass): void {
  const plain = driver.createQueryRunner('master');
  const Routed = extend(plain.constructor as RunnerClass);
  const sample = new Routed(driver, 'master');
  const isAssigned = (name: string): boolean => name in plain && !Object.hasOwn(sample, name);
  checkMembers(WHERE, 'TypeORM', {
    'QueryRunner(driver, mode)': 'driver' in sample && sample.driver === driver,
    'QueryRunner.isTransactionActive': isAssigned('isTransactionActive'),
    'QueryRunner.isReleased': isAssigned('isReleased'),
    'QueryRunner.data': isAssigned('data'),
    'QueryRunner.broadcaster': isAssigned('broadcaster') && 'broadcast' in plain.broadcaster,
  });
  driver.createQueryRunner = (mode) => new Routed(driver, mode) as never;
}
