import { drizzleDriver } from 'context-decorators/drizzle';
import { drizzle } from 'drizzle-orm/node-postgres';
import { Pool } from 'pg';
import { isFullRun } from '../../support/size.js';
import { drizzleOnMysql, drizzleOnPostgres } from './contract.js';

for (const name of isFullRun ? ['drizzle-orm', 'drizzle-orm-oldest'] : ['drizzle-orm']) {
  drizzleOnPostgres(name);
  drizzleOnMysql(name);
}

test('it takes a pool, and a function that builds a Drizzle on that', () => {
  const pool = new Pool();
  expect(() => drizzleDriver(drizzle(pool) as never, () => drizzle(pool))).toThrow('a pg or mysql2 pool');
  expect(() => drizzleDriver(pool, {} as never)).toThrow('to be a function');
  expect(() => drizzleDriver(pool, () => drizzle(new Pool()))).toThrow("isn't built on the driver's pool");
});
