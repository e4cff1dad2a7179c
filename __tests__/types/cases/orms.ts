import { drizzleDriver } from 'context-decorators/drizzle';
import { kyselyDriver } from 'context-decorators/kysely';
import { Transactions, type Driver } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { drizzle as onMysql } from 'drizzle-orm/mysql2';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import type { Pool as CallbackPool } from 'mysql2';
import type { Pool as PromisePool } from 'mysql2/promise';
import type { Pool } from 'pg';
import type { DataSource, EntityManager } from 'typeorm';
import { typeOf } from './given.js';

declare const pg: Pool;
declare const callbacks: CallbackPool;
declare const promises: PromisePool;
declare const dataSource: DataSource;

typeOf(typeormDriver(dataSource, { ambient: true })).is<Driver<EntityManager>>();
// @ts-expect-error not assignable to type 'true'
typeormDriver(dataSource, { ambient: false });

const schema = { accounts: pgTable('accounts', { cents: integer().notNull() }) };
const orm = new Transactions(drizzleDriver(pg, (client) => drizzle({ client, schema }))).current();
typeOf(orm.query.accounts.findMany().execute()).is<Promise<{ cents: number }[]>>();
typeOf(orm.$client).is<Pool>();
typeOf(drizzleDriver(callbacks, (client) => onMysql({ client })).handle.$client).is<PromisePool>();
typeOf(drizzleDriver(promises, (client) => onMysql({ client })).handle.$client).is<PromisePool>();
// @ts-expect-error NodePgClient
drizzleDriver(promises, (client) => drizzle({ client }));

type Tables = { accounts: { cents: number } };
typeOf(kyselyDriver(pg, (pool) => new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) }))).is<
  Driver<Kysely<Tables>>
>();
kyselyDriver(callbacks, (pool) => new Kysely<Tables>({ dialect: new MysqlDialect({ pool }) }));
kyselyDriver(promises, (pool) => new Kysely<Tables>({ dialect: new MysqlDialect({ pool }) }));
// @ts-expect-error 'getConnection' is missing
kyselyDriver(pg, (pool) => new Kysely<Tables>({ dialect: new MysqlDialect({ pool }) }));
