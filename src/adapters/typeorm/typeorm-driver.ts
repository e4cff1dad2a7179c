import type { DataSource, EntityManager, QueryRunner } from 'typeorm';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import type { BeginOptions, Driver, Isolation } from '../../transactions/driver.js';
import { AfterCommitError, rolledBack } from '../../transactions/errors.js';

/** TypeORM counts its own nested `transaction()` calls, and while one is open commits only to its savepoint. */
type Runner = QueryRunner & { transactionDepth: number };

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
      const runner = dataSource.createQueryRunner() as Runner;
      try {
        try {
          await runner.startTransaction(isolation?.toUpperCase() as Uppercase<Isolation> | undefined);
          await run(runner.manager, guardQueries(runner, guard));
          await unguarded(runner, () => commit(runner));
        } catch (error) {
          if (runner.isTransactionActive && !runner.isReleased)
            await unguarded(runner, () => rollBack(runner));
          throw error;
        }
      } finally {
        await runner.release();
      }
    },
  };
}

/** Repositories and query builders escape a proxy on the manager, but all end here. Gives the plain `query`. */
function guardQueries(runner: Runner, guard: BeginOptions['guard']): (sql: string) => Promise<unknown> {
  const query = runner.query.bind(runner) as (sql: string, ...rest: unknown[]) => Promise<unknown>;
  const guardedQuery: typeof query = (sql, ...rest) => {
    if (lookUp(runner, currentScope())) return query(sql, ...rest);
    return guard(() => query(sql, ...rest), sql);
  };
  runner.query = guardedQuery as Runner['query'];
  return query;
}

/** COMMIT, ROLLBACK and the subscribers that they call come after the guard has closed. */
function unguarded(runner: Runner, step: () => Promise<void>): Promise<void> {
  return runWithEntry(runner, true, step);
}

async function commit(runner: Runner): Promise<void> {
  if (runner.isReleased) throw rolledBack('its connection broke before COMMIT');
  if (runner.transactionDepth !== 1)
    throw rolledBack("one of TypeORM's own transactions was still open in it");
  try {
    await runner.commitTransaction();
  } catch (error) {
    // It is no longer active if the error came from an `afterTransactionCommit` subscriber.
    throw runner.isTransactionActive ? error : new AfterCommitError([error], undefined);
  }
}

function rollBack(runner: Runner): Promise<void> {
  runner.transactionDepth = 1;
  return runner.rollbackTransaction();
}
