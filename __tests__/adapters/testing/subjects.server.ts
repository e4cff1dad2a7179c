/** Each SQL driver on each of its databases. */
import { PGlite } from '@electric-sql/pglite';
import { drizzleDriver } from 'context-decorators/drizzle';
import { kyselyDriver } from 'context-decorators/kysely';
import { mysqlDriver, type MysqlHandle } from 'context-decorators/mysql';
import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { prismaDriver } from 'context-decorators/prisma';
import { Transactions, type Driver } from 'context-decorators/transactions';
import { sql, type SQL } from 'drizzle-orm';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzleOnPostgres } from 'drizzle-orm/node-postgres';
import { knex as knexOn, type Knex } from 'knex';
import { CompiledQuery, Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import { pgliteDriver } from '../../../examples/drivers/pglite.js';
import { withHandle } from '../../transactions/support/with-handle.js';
import { mysql, postgresql, sqlite, type Subject } from '../../transactions/contract/index.js';
import { RESET, SCHEMA, type Row } from '../../transactions/support/fixture.js';
import { mysqlPool, pgPool } from '../pools.js';
import {
  generate,
  poolFor,
  prismaClient,
  sqliteFile,
  type Database,
  type Prisma,
  type Project,
} from '../prisma/generated-client.js';
import { kyselyDriver as releasedKyselyDriver } from '../released-drivers/kysely.js';

type Query<Handle> = (handle: Handle, text: string) => Promise<Row[]>;

/** For a library that is only given SQL text. */
function clientOf<Handle>(driver: Driver<Handle>, query: Query<Handle>, close: () => unknown) {
  const insert = (handle: Handle, id: string) => query(handle, `INSERT INTO notes VALUES ('${id}')`);
  return { driver, query, insert, close };
}

function onPg<Handle>(
  make: (pool: import('pg').Pool) => Driver<Handle>,
  query: Query<Handle>,
): Subject<Handle> {
  return {
    database: postgresql,
    connect(url, size) {
      const { pool, isIdle } = pgPool(url, size);
      return { ...clientOf(make(pool), query, () => pool.end()), isIdle };
    },
  };
}

function onMysql<Handle>(
  make: (pool: import('mysql2').Pool) => Driver<Handle>,
  query: Query<Handle>,
): Subject<Handle> {
  return {
    database: mysql,
    connect(url, size) {
      const { pool, isIdle } = mysqlPool(url, size);
      return { ...clientOf(make(pool), query, () => pool.promise().end()), isIdle };
    },
  };
}

const pgQuery: Query<PgHandle> = async (handle, text) => (await handle.query(text)).rows;
export const pg = onPg(pgDriver, pgQuery);
export const mysql2 = onMysql<MysqlHandle>(
  mysqlDriver,
  async (handle, text) => (await handle.query(text))[0] as Row[],
);

interface Drizzle {
  execute(query: SQL): Promise<unknown>;
  transaction(body: (tx: Drizzle) => Promise<void>): Promise<void>;
}

export const drizzles = [
  onPg<Drizzle>(
    (pool) => drizzleDriver(pool, (client) => drizzleOnPostgres({ client })),
    async (handle, text) => ((await handle.execute(sql.raw(text))) as { rows: Row[] }).rows,
  ),
  onMysql<Drizzle>(
    (pool) => drizzleDriver(pool, (client) => drizzleOnMysql({ client })),
    async (handle, text) => ((await handle.execute(sql.raw(text))) as Row[][])[0],
  ),
].map((subject): Subject<Drizzle> => ({
  ...subject,
  ownTransaction: (handle, body) => handle.transaction(body),
}));

const kyselyQuery: Query<Kysely<unknown>> = async (handle, text) =>
  (await handle.executeQuery<Row>(CompiledQuery.raw(text))).rows;

export const kyselys = [
  onPg(
    (real) => kyselyDriver(real, (pool) => new Kysely({ dialect: new PostgresDialect({ pool }) })),
    kyselyQuery,
  ),
  onMysql(
    (real) => kyselyDriver(real, (pool) => new Kysely({ dialect: new MysqlDialect({ pool }) })),
    kyselyQuery,
  ),
].map((subject): Subject<Kysely<unknown>> => ({
  ...subject,
  ownTransaction: (handle, body) => handle.transaction().execute(body),
}));

/** Its handle is an instance of a class that the sandbox doesn't know. */
export const releasedKysely = onPg(releasedKyselyDriver<unknown>, kyselyQuery);

export const knexOnPg: Subject<Knex> = {
  ...onPg(
    (pool) => {
      const driver = pgDriver(pool);
      const knex = new Transactions(driver).adopt(knexOn({ client: 'pg', connectionPool: pool }));
      return withHandle(driver, knex);
    },
    async (knex, text) => (await knex.raw<{ rows: Row[] }>(text)).rows,
  ),
  ownTransaction: (knex, body) => knex.transaction(body),
};

/** The driver from the manual, which has no router. */
export const ownDriver: Subject<PgHandle> = {
  ...onPg<PgHandle>(
    (pool) => ({
      handle: pool,
      async begin(run, { guard }) {
        const client = await pool.connect();
        const query = (text: string) => guard(() => client.query(text), text);
        await client.query('BEGIN');
        await run({ query } as PgHandle, (text) => client.query(text))
          .then(() => client.query('COMMIT'))
          .finally(() => client.query('ROLLBACK').finally(() => client.release()));
      },
    }),
    pgQuery,
  ),
  lacks: ['cancel'],
};

export function prismaOn(project: Project, database: Database, isOnPool = false): Subject<Prisma> {
  return {
    database: { postgresql, mysql, sqlite: sqlite(() => sqliteFile(project)) }[database],
    lacks: isOnPool ? [] : ['cancel'],
    async connect(url, poolSize) {
      await generate(project, database);
      const pool = isOnPool ? poolFor(project, url, poolSize) : undefined;
      const client = await prismaClient(project, database, url, { poolSize, pool });
      return {
        driver: prismaDriver(client, { database }),
        insert: (handle, id) => handle.note.create({ data: { id } }),
        query: (handle, text) =>
          text.includes('SELECT')
            ? handle.$queryRawUnsafe(text)
            : handle.$executeRawUnsafe(text).then(() => []),
        close: () => client.$disconnect().then(() => pool?.end()),
      };
    },
    kept: {
      'a model':
        ({ note }, id) =>
        () =>
          note.create({ data: { id } }),
    },
    ownTransaction: (handle, body) => handle.$transaction(body),
  };
}

export function pglite(): Subject<PgHandle> {
  let server: PGlite;
  return {
    lacks: ['cancel'],
    database: {
      kind: 'postgresql',
      async open() {
        server = await PGlite.create();
        await server.exec(SCHEMA.join(';'));
        return {
          url: '',
          observe: async (text) => (await server.query<Row>(text)).rows,
          reset: () => server.exec(RESET),
          isIdle: async () => !server.isInTransaction(),
          close: () => server.close(),
        };
      },
    },
    connect: () => clientOf(pgliteDriver(server), pgQuery, () => undefined),
  };
}
