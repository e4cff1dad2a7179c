import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { Pool } from 'pg';
import { driverContract, postgresql } from '../../transactions/contract/index.js';
import { ignore } from '../../transactions/support/fixture.js';

const { Pool: OldestPool } = jest.requireActual<{ Pool: typeof Pool }>('pg-oldest');

for (const [name, PoolClass] of Object.entries({ pg: Pool, 'the oldest pg': OldestPool })) {
  driverContract<PgHandle>(name, {
    database: postgresql,
    isThorough: PoolClass === Pool,
    connect(url, max) {
      const pool = new PoolClass({ connectionString: url, max }).on('error', ignore);
      return {
        driver: pgDriver(pool),
        insert: (handle, id) => handle.query('INSERT INTO notes VALUES ($1)', [id]),
        query: async (handle, sql) => (await handle.query(sql)).rows,
        isIdle: () => pool.idleCount === pool.totalCount && pool.waitingCount === 0,
        close: () => pool.end(),
      };
    },
    kept: {
      'a db.proxy': (_handle, id, db) => {
        const proxy = db.proxy((handle) => handle);
        return () => proxy.query('INSERT INTO notes VALUES ($1)', [id]);
      },
    },
  });
}
