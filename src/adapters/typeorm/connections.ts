import type { DataSource, EntityManager, QueryRunner } from 'typeorm';
import type { Driver } from '../../transactions/driver.js';
import { isolationOf } from '../databases/isolation.js';
import type { Database } from './databases.js';
import { GuardedRunner } from './guarded-runner.js';

/** A driver whose plain handle is the data source's manager, and which has a manager for each transaction. */
export function connectionsOf(
  dataSource: DataSource,
  database: Database,
  createRunner: () => QueryRunner,
): Driver<EntityManager> {
  const { rules } = database;
  // From TypeORM 1.0, a data source may have a default of its own.
  const { isolationLevel } = dataSource.options as { isolationLevel?: string };
  return {
    handle: dataSource.manager,
    rules: { ...rules, defaultIsolation: isolationOf(isolationLevel) ?? rules.defaultIsolation },
    beginsReadOnly: true,

    get maxConnections() {
      return database.poolSize(dataSource);
    },

    async begin(run, options) {
      const runner = createRunner();
      const session = await database.connect(runner, dataSource);
      const guarded = new GuardedRunner(runner, session, database, options);
      try {
        options.onConnect?.(session);
        await guarded.start();
        await run(runner.manager, (sql) => guarded.execute(sql));
        await guarded.commit();
      } catch (error) {
        await guarded.rollBack();
        throw error;
      } finally {
        // If ROLLBACK failed, the connection's next user would commit what is in it.
        await session.release(runner.isTransactionActive);
      }
    },
  };
}
