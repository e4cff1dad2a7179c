import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { patched, within } from 'context-decorators';
import { drizzleDriver } from 'context-decorators/drizzle';
import { createIdempotencyTable, idempotent, IdempotencyBusyError } from 'context-decorators/idempotency';
import { kyselyDriver } from 'context-decorators/kysely';
import { mongooseDriver } from 'context-decorators/mongodb';
import { mysqlDriver } from 'context-decorators/mysql';
import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { prismaDriver } from 'context-decorators/prisma';
import { sandbox } from 'context-decorators/testing';
import { Transactions, type Driver } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { drizzle } from 'drizzle-orm/node-postgres';
import createKnex from 'knex';
import { Kysely, MysqlDialect, sql } from 'kysely';
import mongoose from 'mongoose';
import { createPool, type PoolOptions } from 'mysql2';
import { Pool } from 'pg';
import { DataSource } from 'typeorm';
import { pgliteDriver } from '../../examples/drivers/pglite.js';
import { joinSql, postgresJsDriver, type Connection } from '../../examples/drivers/postgres-js.js';
import { Billing } from '../../examples/recipes/idempotency-jobs.js';
import { IdempotentCalls1700000000000 } from '../../examples/recipes/idempotency-migration.js';
import { prismaClient, sqliteFile, type Database } from '../adapters/prisma/generated-client.js';
import { gate } from '../support/gate.js';
import { root } from '../support/scripts.js';
import { afterThisTest } from '../support/servers-cleanup.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { isFullRun, sized } from '../support/size.js';
import {
  mariadb,
  mongodb,
  mysql,
  postgresql,
  sqlite,
  type TestDatabase,
} from '../transactions/support/databases.js';
import type { Row } from '../transactions/support/fixture.js';
import { idempotencyCases, type Subject } from './cases.js';
import { insertNote, onMongodb, onMysql, onPg, SELECT_NOTES } from './clients.server.js';
import { sweepingKeys } from './sweeping-keys.js';

const onPrisma = (database: Database) => async (url: string) => {
  const prisma = await prismaClient('7', database, url);
  return {
    driver: prismaDriver(prisma, { database }),
    write: (id: string) => prisma.note.create({ data: { id } }),
    // With a result extension, each row is a proxy.
    read: () =>
      prisma
        .$extends({
          result: { note: { id: { needs: { id: true }, compute: ({ id }: { id: string }) => id } } },
        })
        .note.findMany(),
    close: () => prisma.$disconnect(),
  };
};

let inProcess: PGlite;
const pglite: TestDatabase = {
  kind: 'postgresql',
  async open() {
    inProcess = await PGlite.create();
    const observe = async (text: string) => (await inProcess.query<Row>(text)).rows;
    await observe('CREATE TABLE notes (id text PRIMARY KEY)');
    const isIdle = async () => !inProcess.isInTransaction();
    return {
      url: '',
      observe,
      reset: () => observe('DELETE FROM notes'),
      isIdle,
      close: () => inProcess.close(),
    };
  },
};

const ofDatabase = { meetsOthers: true, crowd: sized(100, 1000) };
const subjects: Subject[] = [
  { name: 'pg', database: postgresql, connect: onPg, ...ofDatabase },
  { name: 'mysql2', database: mysql, connect: onMysql, ...ofDatabase },
  { name: 'mysql2 on MariaDB', database: mariadb, connect: onMysql, ...ofDatabase, meetsOthers: isFullRun },
  { name: 'mongodb', database: mongodb, connect: onMongodb, ...ofDatabase },
  {
    name: 'Prisma on PostgreSQL',
    database: postgresql,
    connect: onPrisma('postgresql'),
    meetsOthers: isFullRun,
  },
  { name: 'Prisma on MySQL', database: mysql, connect: onPrisma('mysql'), meetsOthers: isFullRun },
  {
    name: 'Prisma on SQLite',
    database: sqlite(() => sqliteFile('7')),
    connect: onPrisma('sqlite'),
    hasOneConnection: true,
  },
  {
    name: 'Mongoose',
    database: mongodb,
    connect(url) {
      const connection = mongoose.createConnection(url);
      const driver = mongooseDriver(connection);
      const Note = connection.model('Note', new mongoose.Schema({ _id: String }));
      return {
        driver,
        write: (_id) => Note.create({ _id }),
        read: () => Note.find({}, { _id: 0, id: '$_id' }).lean(),
        close: () => connection.close(),
      };
    },
  },
  {
    name: 'Drizzle',
    database: postgresql,
    connect(connectionString) {
      const pool = new Pool({ connectionString, max: 3 });
      const driver = drizzleDriver(pool, (client) => drizzle(client));
      return {
        driver,
        write: (id) => driver.handle.execute(insertNote(id)),
        read: async () => (await driver.handle.execute(SELECT_NOTES)).rows,
        close: () => pool.end(),
      };
    },
  },
  {
    name: 'Kysely',
    database: mysql,
    connect(uri) {
      const pool = createPool({ uri, connectionLimit: 3 });
      const driver = kyselyDriver(pool, (pool) => new Kysely({ dialect: new MysqlDialect({ pool }) }));
      const write = (id: string) => sql.raw(insertNote(id)).execute(driver.handle);
      return {
        driver,
        write,
        read: async () => (await sql.raw(SELECT_NOTES).execute(driver.handle)).rows,
        close: () => pool.promise().end(),
      };
    },
  },
  {
    name: 'TypeORM',
    database: postgresql,
    async connect(url) {
      const source = await new DataSource({ type: 'postgres', url, poolSize: 3 }).initialize();
      return {
        driver: typeormDriver(source),
        write: (id) => source.query(insertNote(id)),
        read: () => source.query(SELECT_NOTES),
        close: () => source.destroy(),
      };
    },
  },
  {
    name: 'an adopted Knex',
    database: postgresql,
    connect(connectionString) {
      const pool = new Pool({ connectionString, max: 3 });
      const driver = pgDriver(pool);
      const knex = new Transactions(driver).adopt(
        createKnex({ client: 'pg', connectionPool: pool as never }),
      );
      const write = (id: string) => knex.transaction((own) => own('notes').insert({ id }));
      return { driver, write, read: () => knex('notes'), close: () => pool.end() };
    },
  },
  {
    name: 'postgres.js',
    database: postgresql,
    async connect(url) {
      const pool = (await import('postgres')).default(url, { max: 3, onnotice: () => undefined });
      const run = (text: string, db: Transactions) =>
        joinSql(db as Transactions<Connection>, pool).unsafe(text);
      return {
        driver: postgresJsDriver(pool),
        write: (id, db) => run(insertNote(id), db),
        read: async (db) => [...(await run(SELECT_NOTES, db))],
        close: () => pool.end(),
      };
    },
  },
  {
    name: 'PGlite',
    database: pglite,
    connect: () => ({
      driver: pgliteDriver(inProcess),
      write: (id, db) => (db.current() as PgHandle).query(insertNote(id)),
      read: async (db) => (await (db.current() as PgHandle).query(SELECT_NOTES)).rows,
      close: () => undefined,
    }),
    hasOneConnection: true,
  },
];
for (const subject of subjects) idempotencyCases(subject);

async function emptyDatabase() {
  const { url } = await sharedDatabase('postgres');
  const pool = new Pool({ connectionString: url });
  afterThisTest(() => pool.end());
  await pool.query(`CREATE TABLE accounts AS SELECT 'ada' AS id, 100 AS cents`);
  return {
    url,
    pool,
    cents: async () => (await pool.query<{ cents: number }>('SELECT cents FROM accounts')).rows[0].cents,
  };
}

/** A service whose one method returns what `body` does. */
function serviceOn(db: Transactions, body: () => unknown) {
  class Service {
    @idempotent({ name: 'work', scope: 'global', key: ({ args: [key] }) => key, db: () => db })
    async work(_key: string) {
      return await body();
    }
  }
  return new Service();
}

const guide = readFileSync(join(root, 'docs/idempotency.md'), 'utf8');
const guideSql = /```sql\n(.*?)```/s.exec(guide)?.[1] ?? '';

describe('the guide', () => {
  test.each([
    ['MySQL', mysql, onMysql, guideSql.replace('result text', 'result longtext')],
    ['SQLite', sqlite(() => sqliteFile('7')), onPrisma('sqlite'), guideSql],
  ])('its SQL serves on %s', async (_name, database, connect, table) => {
    const observer = await database.open();
    afterThisTest(() => observer.close());
    await observer.observe(`${table} INSERT INTO idempotent_calls VALUES ('expired', '', '1', 1)`);
    const client = await connect(observer.url);
    afterThisTest(() => client.close());
    const service = serviceOn(new Transactions<unknown>(client.driver), () =>
      randomBytes(100_000).toString('hex'),
    );
    const [key] = sweepingKeys('work');
    expect(await service.work(key)).toBe(await service.work(key));
    expect(await observer.observe('SELECT id FROM idempotent_calls')).toHaveLength(1);
  });

  const migrations = {
    SQL: (_url: string, pool: Pool) => pool.query(guideSql),
    async TypeORM(url: string) {
      const source = await new DataSource({
        type: 'postgres',
        url,
        migrations: [IdempotentCalls1700000000000],
      }).initialize();
      await source.runMigrations().finally(() => source.destroy());
    },
  };

  test.each(Object.entries(migrations))(
    'its table as %s serves a consumer and a cron job',
    async (_name, migrate) => {
      const { url, pool, cents } = await emptyDatabase();
      await migrate(url, pool);
      const billing = new Billing(new Transactions(pgDriver(pool)));
      for (const id of ['m1', 'm1', 'm2']) await billing.onDeposit(id, 'ada', 10);
      expect(await cents()).toBe(120);
      for (const time of ['11:59:58', '12:00:03', '13:00:00']) {
        await within(patched(Date, { now: () => Date.parse(`2030-01-01T${time}Z`) }), () => ({
          call: billing.hourly(),
        })).call;
      }
      expect(await cents()).toBe(118);
    },
  );
});

async function mysqlPool(options: PoolOptions, setting: string) {
  const pool = createPool({ uri: (await sharedDatabase('mysql')).url, ...options });
  if (setting) pool.on('connection', (connection) => connection.query(`SET ${setting}`));
  afterThisTest(() => pool.promise().end());
  return mysqlDriver(pool.promise());
}

async function pgPool(setting: string) {
  const pool = new Pool({
    connectionString: (await sharedDatabase('postgres')).url,
    options: `-c ${setting}`,
  });
  afterThisTest(() => pool.end());
  return pgDriver(pool);
}

test.each<[string, (setting: string) => Promise<Driver<unknown>>]>([
  ['lock_timeout=50', pgPool],
  ['statement_timeout=500', pgPool],
  ['innodb_lock_wait_timeout=1', (setting) => mysqlPool({}, setting)],
])("a repeat that meets the server's %s is IdempotencyBusyError", async (setting, connect) => {
  const db = new Transactions(await connect(setting));
  await createIdempotencyTable(db);
  const [started, resume] = [gate(), gate()];
  const service = serviceOn(db, () => (started.open(), resume));
  const first = service.work('k');
  await started;
  // Since it joins, it takes no turn, and waits on the server.
  const repeat = within(db.transaction(), () => service.work('k'));
  await expect(repeat.finally(resume.open)).rejects.toThrow(IdempotencyBusyError);
  await first;
});

test.each<[string, PoolOptions, string]>([
  ['NO_BACKSLASH_ESCAPES', {}, "sql_mode = 'NO_BACKSLASH_ESCAPES'"],
  ['a queryFormat', { queryFormat: (text) => text }, ''],
  ['namedPlaceholders', { namedPlaceholders: true }, ''],
])('on MySQL with %s a result comes back equal', async (_name, options, setting) => {
  const db = new Transactions(await mysqlPool(options, setting));
  await createIdempotencyTable(db);
  const result = { text: `it's "é" \\ ? :name` };
  const service = serviceOn(db, () => result);
  expect([await service.work('k'), await service.work('k')]).toEqual([result, result]);
});

test('on SQLite a repeat through another connection waits for the first call', async () => {
  const file = await sqlite(() => sqliteFile('7')).open();
  afterThisTest(() => file.close());
  const [started, resume] = [gate(), gate<string>()];
  const [here, there] = await Promise.all([1, 2].map(() => onPrisma('sqlite')(file.url)));
  afterThisTest(() => Promise.all([here.close(), there.close()]));
  await createIdempotencyTable(new Transactions(here.driver));
  const first = serviceOn(new Transactions(here.driver), () => (started.open(), resume)).work('k');
  await started;
  const repeat = (maxWaitMs: number) =>
    serviceOn(new Transactions(there.driver, { maxWaitMs }), () => 'twice').work('k');
  await expect(repeat(200).finally(() => resume.open('once'))).rejects.toThrow(IdempotencyBusyError);
  expect([await first, await repeat(10_000)]).toEqual(['once', 'once']);
});

test('a sweep runs after afterBegin, and in a sandbox', async () => {
  const { pool } = await emptyDatabase();
  const box = sandbox(pgDriver(pool));
  const db = new Transactions(box.driver, {
    afterBegin: (handle) => handle.query('SET LOCAL search_path = tenant'),
  });
  await pool.query(`CREATE SCHEMA tenant; BEGIN; SET LOCAL search_path = tenant; ${guideSql}
    INSERT INTO idempotent_calls VALUES ('expired', '', '1', 1); COMMIT`);
  await box.start();
  await serviceOn(db, () => 'done').work(sweepingKeys('work')[0]);
  const { rows } = await pool.query('SELECT result FROM tenant.idempotent_calls');
  await box.rollback();
  expect(rows).toEqual([{ result: '"done"' }]);
});

test('a sandbox remembers a key until its rollback', async () => {
  const { pool, cents } = await emptyDatabase();
  const box = sandbox(pgDriver(pool));
  const db = new Transactions(box.driver);
  await createIdempotencyTable(db);
  for (let run = 0; run < 2; run++) {
    await box.start();
    await Promise.all([1, 2].map(() => new Billing(db).onDeposit('m1', 'ada', 10)));
    expect(await cents()).toBe(110);
    await box.rollback();
  }
});

test('on PostgreSQL a first call sends two statements more than a transaction, and a repeat two in place of its body', async () => {
  const { pool } = await emptyDatabase();
  class Service {
    readonly db = new Transactions(pgDriver(pool));
    @idempotent({ name: 'work', scope: 'global', key: () => 'k' })
    async work() {}
  }
  const service = new Service();
  await createIdempotencyTable(service.db);
  const client = await pool.connect();
  const sent = jest.spyOn(
    (client as unknown as { connection: { stream: { write(): boolean } } }).connection.stream,
    'write',
  );
  client.release();
  const verbs = () =>
    sent.mock.calls
      .splice(0)
      .flatMap((chunk) => /\b(BEGIN|INSERT|SELECT|UPDATE|DELETE|COMMIT)\b/.exec(String(chunk))?.[1] ?? []);
  await service.work();
  expect(verbs()).toEqual(['BEGIN', 'INSERT', 'INSERT', 'COMMIT']);
  await service.work();
  expect(verbs()).toEqual(['BEGIN', 'INSERT', 'SELECT', 'COMMIT']);
});
