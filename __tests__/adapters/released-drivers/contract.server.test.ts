/** A user's driver that spreads `pgDriver`, and has a handle of its own for each transaction. */
import { sql as drizzleSql } from 'drizzle-orm';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import { pgTable, text } from 'drizzle-orm/pg-core';
import { messagesOf } from '../../transactions/contract/harness.js';
import { driverContract, postgresql } from '../../transactions/contract/index.js';
import { ignore } from '../../transactions/support/fixture.js';
import { pgPool } from '../pools.js';
import { drizzleDriver } from './drizzle.js';

driverContract<NodePgDatabase>(
  'a driver that wraps pgDriver',
  {
    database: postgresql,
    connect(url, poolSize) {
      const { pool, isIdle } = pgPool(url, poolSize);
      const notes = pgTable('notes', { id: text() });
      return {
        driver: drizzleDriver(pool),
        insert: (handle, id) => handle.insert(notes).values({ id }),
        query: async (handle, sql) => (await handle.execute(drizzleSql.raw(sql))).rows,
        isIdle,
        close: () => pool.end(),
      };
    },
  },
  ({ scenario }) =>
    scenario("Drizzle's own transaction is refused inside ours", async ({ db, tx }) => {
      const own = () => (db.current() as NodePgDatabase).transaction(async () => ignore);
      expect(await messagesOf(tx(own))).toContain("BEGIN can't be sent");
      await own();
    }),
);
