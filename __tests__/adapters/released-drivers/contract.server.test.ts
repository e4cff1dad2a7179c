/** The docs of 0.1.0 had these two drivers to copy, and the copies must keep working. */
import { sql as drizzleSql } from 'drizzle-orm';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import { pgTable, text } from 'drizzle-orm/pg-core';
import { sql as kyselySql, type Kysely } from 'kysely';
import { messagesOf } from '../../transactions/contract/harness.js';
import { driverContract, postgresql } from '../../transactions/contract/index.js';
import { ignore, type Row } from '../../transactions/support/fixture.js';
import { pgPool } from '../pools.js';
import { drizzleDriver } from './drizzle.js';
import { kyselyDriver } from './kysely.js';

type Notes = Kysely<{ notes: { id: string } }>;

driverContract<Notes>(
  'a Kysely driver written for 0.1.0',
  {
    database: postgresql,
    connect(url, poolSize) {
      const { pool, isIdle } = pgPool(url, poolSize);
      return {
        driver: kyselyDriver(pool),
        insert: (handle, id) => handle.insertInto('notes').values({ id }).execute(),
        query: async (handle, sql) => (await kyselySql.raw<Row>(sql).execute(handle)).rows,
        isIdle,
        close: () => pool.end(),
      };
    },
  },
  ({ scenario }) =>
    scenario("Kysely's own transaction and stream are refused inside ours", async ({ db, tx }) => {
      const kysely = () => db.current() as Notes;
      const own = () =>
        kysely()
          .transaction()
          .execute(async () => ignore);
      await expect(tx(own)).rejects.toThrow("BEGIN can't be sent");
      await expect(tx(() => kysely().selectFrom('notes').selectAll().stream().next())).rejects.toThrow(
        'cursor',
      );
      await own();
    }),
);

driverContract<NodePgDatabase>(
  'a Drizzle driver written for 0.1.0',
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
