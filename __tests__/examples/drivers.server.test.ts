import { within } from 'context-decorators';
import { createIdempotencyTable, idempotent } from 'context-decorators/idempotency';
import { Transactions, type Driver } from 'context-decorators/transactions';
import type { Sql } from 'postgres';
import { joinSql, postgresJsDriver } from '../../examples/drivers/postgres-js.js';
import { Router } from '../../src/transactions/router.js';
import { driverContract, postgresql } from '../transactions/contract/index.js';
import { boom, fail, ignore, type Row } from '../transactions/support/fixture.js';

/**
 * A recipe needs its `Transactions`, and the contract makes one of its own for each case. On a routed driver the
 * two share their transactions. The recipe also has a case without this, set up as in the docs.
 */
function shared<Handle, Library>(driver: Driver<Handle>, join: (db: Transactions<Handle>) => Library) {
  const router = new Router(driver);
  const both = router.driverOn({} as { library: Library });
  const db = Object.assign(new Transactions(both), { current: () => router.current() });
  both.handle.library = join(db as unknown as Transactions<Handle>);
  return both;
}

/** Rolls one write back, and commits another. */
async function undoesAndKeeps<Handle>(db: Transactions<Handle>, write: (id: string) => PromiseLike<unknown>) {
  await expect(within(db.transaction(), () => write('undone').then(fail))).rejects.toBe(boom);
  await within(db.transaction(), () => write('kept'));
  await write('plain');
}

/** Runs `write` in a transaction whose first attempt then meets a conflict. */
function retriedOnce(db: Transactions, write: () => PromiseLike<unknown>) {
  let attempts = 0;
  return within(db.transaction({ retries: 1 }), async () => {
    await write();
    if (++attempts === 1) throw Object.assign(new Error('conflict'), { code: '40001' });
  });
}

driverContract<{ library: Sql }>(
  'postgres.js',
  {
    database: postgresql,
    lacks: ['cancel'],
    async connect(url, max) {
      const { default: postgres } = await import('postgres');
      const pool = postgres(url, { max, onnotice: ignore, backoff: () => 0 });
      return {
        driver: shared(postgresJsDriver(pool), (db) => joinSql(db, pool)),
        insert: ({ library: sql }, id) => sql`INSERT INTO notes ${sql({ id })}`,
        query: async ({ library: sql }, text) => [...(await sql.unsafe<Row[]>(text))],
        close: () => pool.end({ timeout: 0 }),
      };
    },
    kept: {
      'a query'({ library: sql }, id) {
        const query = sql`INSERT INTO ${sql('notes')} VALUES (${id})`;
        return () => query;
      },
    },
    ownTransaction: ({ library: sql }, body) => sql.begin((own) => body({ library: own as unknown as Sql })),
  },
  ({ scenario }) =>
    scenario("works as the docs set it up, and refuses what can't take part", async ({ observer, rows }) => {
      const { default: postgres } = await import('postgres');
      const pool = postgres(observer.url);
      const db = new Transactions(postgresJsDriver(pool));
      const sql = joinSql(db, pool);
      try {
        await undoesAndKeeps(db, (id) => sql.begin((own) => [own`INSERT INTO notes VALUES (${id})`]));
        await within(db.transaction(), async () => {
          const refused = "can't be used in a transaction";
          await expect(sql`SELECT 1`.cursor(ignore)).rejects.toThrow(refused);
          await expect(sql.file('none.sql')).rejects.toThrow(refused);
          expect(() => sql.reserve()).toThrow(refused);
          expect(() => sql.begin('read only', ignore)).toThrow(refused);
        });
        await createIdempotencyTable(db);
        class Notes {
          @idempotent({ name: 'add', scope: 'global', key: () => 'once', db: () => db })
          async add() {
            return (await sql`INSERT INTO notes VALUES ('once')`).count;
          }
        }
        await expect(within(db.transaction(), () => new Notes().add().then(fail))).rejects.toBe(boom);
        expect([await new Notes().add(), await new Notes().add()]).toEqual([1, 1]);
        const query = sql`INSERT INTO notes VALUES ('retried')`;
        await expect(retriedOnce(db, () => query)).rejects.toThrow('A query that was rolled back');
        expect(await rows()).toEqual(['kept', 'once', 'plain']);
      } finally {
        await pool.end();
      }
    }),
);
