import { within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions, type Driver } from 'context-decorators/transactions';
import type { Knex } from 'knex';
import { Pool } from 'pg';
import type { Sql } from 'postgres';
import { DataTypes, QueryTypes, Sequelize, type Transaction } from 'sequelize';
import { knexOn } from '../../examples/drivers/knex.js';
import { joinSql, postgresJsDriver } from '../../examples/drivers/postgres-js.js';
import { joinSequelize, sequelizeDriver } from '../../examples/drivers/sequelize.js';
import { routed } from '../../src/transactions/router.js';
import { driverContract, postgresql } from '../transactions/contract/index.js';
import { boom, fail, ignore, type Row } from '../transactions/support/fixture.js';

/**
 * A recipe needs its `Transactions`, and the contract makes one of its own for each case. On a routed driver the
 * two share their transactions. Each recipe also has a case without this, set up as in the docs.
 */
function shared<Handle, Library>(driver: Driver<Handle>, join: (db: Transactions<Handle>) => Library) {
  let current!: () => Handle;
  const both = routed(driver, (router) => {
    current = () => router.current();
    return {} as { library: Library };
  });
  const db = Object.assign(new Transactions(both), { current });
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

driverContract<{ library: Knex }>(
  'Knex',
  {
    database: postgresql,
    connect(connectionString, max) {
      const pool = new Pool({ connectionString, max }).on('error', ignore);
      return {
        driver: shared(pgDriver(pool), (db) => knexOn(db, pool)),
        insert: ({ library: knex }, id) => knex('notes').insert({ id }),
        query: async ({ library: knex }, sql) => (await knex.raw<{ rows: Row[] }>(sql)).rows,
        isIdle: () => pool.idleCount === pool.totalCount,
        close: () => pool.end(),
      };
    },
    kept: {
      'a query builder'({ library: knex }, id) {
        const builder = knex('notes').insert({ id });
        return () => builder;
      },
    },
    ownTransaction: ({ library: knex }, body) => knex.transaction((library) => body({ library })),
  },
  ({ scenario }) =>
    scenario('works as the docs set it up', async ({ observer, rows }) => {
      const pool = new Pool({ connectionString: observer.url });
      const db = new Transactions(pgDriver(pool));
      const knex = knexOn(db, pool);
      try {
        await undoesAndKeeps(db, (id) => knex.batchInsert('notes', [{ id }]));
        const stronger = () => knex.transaction(async () => {}, { isolationLevel: 'serializable' });
        await expect(within(db.transaction(), stronger)).rejects.toThrow('needs serializable');
        expect(await rows()).toEqual(['kept', 'plain']);
      } finally {
        await pool.end();
      }
    }),
);

function sequelizeOn(url: string, max: number) {
  const sequelize = new Sequelize(url, { logging: false, pool: { max } });
  const id = { type: DataTypes.TEXT, primaryKey: true };
  return { sequelize, notes: sequelize.define('note', { id }, { timestamps: false }) };
}

driverContract<{ library: ReturnType<typeof sequelizeOn>; transaction?: Transaction }>(
  'Sequelize',
  {
    database: postgresql,
    lacks: ['cancel'],
    connect(url, max) {
      const library = sequelizeOn(url, max);
      const { sequelize, notes } = library;
      const { pool } = sequelize.connectionManager as unknown as { pool: { using: number } };
      return {
        driver: shared(sequelizeDriver(sequelize), (db) => (joinSequelize(db, sequelize), library)),
        insert: ({ transaction }, id) => notes.create({ id }, { transaction }),
        query: (_handle, sql) => sequelize.query<Row>(sql, { type: QueryTypes.SELECT }),
        isIdle: () => pool.using === 0,
        close: () => sequelize.close(),
      };
    },
    kept: {
      'an instance of a model'({ library }, id) {
        const note = library.notes.build({ id });
        return () => note.save();
      },
    },
    ownTransaction: ({ library }, body) =>
      library.sequelize.transaction((transaction) => body({ library, transaction })),
  },
  ({ scenario }) =>
    scenario('works as the docs set it up, and refuses findOrCreate', async (fixture) => {
      const { observer, rows, balances } = fixture;
      const { sequelize, notes } = sequelizeOn(observer.url, 2);
      const db = new Transactions(sequelizeDriver(sequelize));
      joinSequelize(db, sequelize);
      try {
        await undoesAndKeeps(db, (id) => notes.findCreateFind({ where: { id } }));
        const finding = within(db.transaction(), () => notes.findOrCreate({ where: { id: 'a' } }));
        await expect(finding).rejects.toThrow('needs a callback');
        const stronger = () =>
          sequelize.transaction({ isolationLevel: 'SERIALIZABLE' as never }, async () => {});
        await expect(within(db.transaction(), stronger)).rejects.toThrow('needs serializable');
        expect(await rows()).toEqual(['kept', 'plain']);

        const note = notes.build({ id: 'retried' });
        await retriedOnce(db, () => note.save());
        const cents = DataTypes.INTEGER;
        const accounts = sequelize.define('account', { cents }, { timestamps: false });
        const account = await accounts.findByPk('a', { rejectOnEmpty: true });
        await retriedOnce(db, () => account.update({ cents: 7 }));
        expect([await rows(), (await balances()).a]).toEqual([['kept', 'plain', 'retried'], 7]);
      } finally {
        await sequelize.close();
      }
    }),
);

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
        const query = sql`INSERT INTO notes VALUES ('retried')`;
        await expect(retriedOnce(db, () => query)).rejects.toThrow('A query that was rolled back');
        expect(await rows()).toEqual(['kept', 'plain']);
      } finally {
        await pool.end();
      }
    }),
);
