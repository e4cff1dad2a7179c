/** The answers to errors as real libraries throw them. */
import { Body, Controller, Post } from '@nestjs/common';
import { AsyncExitStack, deadline, within } from 'context-decorators';
import { observe } from 'context-decorators/diagnostics';
import { createIdempotencyTable, idempotent } from 'context-decorators/idempotency';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { prismaDriver } from 'context-decorators/prisma';
import { Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { MikroORM } from '@mikro-orm/postgresql';
import { drizzle } from 'drizzle-orm/node-postgres';
import { knex } from 'knex';
import { Pool, type PoolConfig } from 'pg';
import { Sequelize } from 'sequelize';
import { DataSource } from 'typeorm';
import { gate } from '../../support/gate.js';
import { afterThisTest } from '../../support/servers-cleanup.js';
import { sharedDatabase } from '../../support/servers-shared.js';
import { generate, INSTALL_MS, prismaClient } from '../prisma/generated-client.js';
import { serve } from './app.experimental.js';

const SLOW = 'SELECT pg_sleep(1)';
let url: string;

beforeAll(async () => {
  ({ url } = await sharedDatabase('postgres'));
  await generate('7', 'postgresql');
}, INSTALL_MS);

function open(config?: PoolConfig) {
  const pool = new Pool({ connectionString: url, ...config });
  afterThisTest(() => pool.end());
  return { pool, db: new Transactions(pgDriver(pool)) };
}

function statusOf(handle: () => Promise<unknown>) {
  @Controller()
  class Routes {
    @Post()
    post() {
      return handle();
    }
  }
  return within(new AsyncExitStack(), async (stack) => {
    const app = await serve('Express', stack, { imports: [ContextModule.forRoot()], controllers: [Routes] });
    return (await app.post('')).status;
  });
}

const libraries: Record<string, () => Promise<[Transactions, () => PromiseLike<unknown>]>> = {
  async Drizzle() {
    const { pool, db } = open();
    return [db, () => drizzle({ client: pool }).execute(SLOW)];
  },
  async Knex() {
    const { pool, db } = open();
    const orm = db.adopt(knex({ client: 'pg', connectionPool: pool }));
    return [db, () => orm.raw(SLOW)];
  },
  async Sequelize() {
    const { db } = open();
    const orm = db.adopt(new Sequelize(url, { logging: false }));
    return [db, () => orm.query(SLOW)];
  },
  async MikroORM() {
    const { db } = open();
    const orm = await MikroORM.init({
      clientUrl: url,
      discovery: { warnWhenNoEntities: false },
      connect: false,
    });
    afterThisTest(() => orm.close());
    db.adopt(orm);
    return [db, () => orm.em.fork().execute(SLOW)];
  },
  async Prisma() {
    const prisma = await prismaClient('7', 'postgresql', url);
    afterThisTest(() => prisma.$disconnect());
    const db = new Transactions(prismaDriver(prisma, { database: 'postgresql' }));
    return [db, () => prisma.$executeRawUnsafe(SLOW)];
  },
  async TypeORM() {
    const source = await new DataSource({ type: 'postgres', url }).initialize();
    afterThisTest(() => source.destroy());
    return [new Transactions(typeormDriver(source)), () => source.query(SLOW)];
  },
};

test.each(Object.entries(libraries))('a deadline during a query of %s is a 504', async (_, connect) => {
  const [db, query] = await connect();
  const [first, second] = [deadline(150), db.transaction()];
  expect(await statusOf(() => within([first, second], async () => await query()))).toBe(504);
});

test("a pool's own timeout is a 503, in a query and at BEGIN, which is also an event", async () => {
  const { pool, db } = open({ max: 1 });
  const taken = await pool.connect();
  pool.options.connectionTimeoutMillis = 20;
  const events: unknown[] = [];
  const stop = observe((event) => events.push(event));
  const statuses = [
    await statusOf(async () => await drizzle({ client: pool }).execute('SELECT 1')),
    await statusOf(() => within(db.transaction(), async () => undefined)),
  ];
  stop();
  taken.release();
  expect(statuses).toEqual([503, 503]);
  expect(events).toEqual([expect.objectContaining({ type: 'transaction.refused', reason: 'exhausted' })]);
});

test('a repeat of a bare @idempotent route is a 409 while it runs, and a 422 with other arguments', async () => {
  const db = new Transactions(pgDriver(open().pool), { maxWaitMs: 500 });
  await createIdempotencyTable(db);
  const [began, proceed] = [gate(), gate()];
  @Controller()
  class Payments {
    @Post()
    @idempotent({ name: 'pay', scope: 'global', key: () => 'key' })
    async pay(@Body('cents') cents: number) {
      began.open();
      await proceed;
      return { cents };
    }
  }
  const providers = [{ provide: Transactions, useValue: db }];
  const metadata = { imports: [ContextModule.forRoot()], controllers: [Payments], providers };
  await within(new AsyncExitStack(), async (stack) => {
    const app = await serve('Express', stack, metadata);
    const first = app.post('', { cents: 1 });
    await began;
    const busy = await app.post('', { cents: 1 });
    proceed.open();

    expect([busy, await first, await app.post('', { cents: 1 }), await app.post('', { cents: 2 })]).toEqual([
      { status: 409, body: { statusCode: 409, message: 'Conflict' } },
      { status: 201, body: { cents: 1 } },
      { status: 201, body: { cents: 1 } },
      { status: 422, body: { statusCode: 422, message: 'Unprocessable Entity' } },
    ]);
  });
});
