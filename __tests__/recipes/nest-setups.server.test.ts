import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { lock, within } from 'context-decorators';
import { patchedEnv } from 'context-decorators/node';
import { Client } from 'pg';
import * as drizzle from '../../examples/recipes/nest-drizzle.experimental.js';
import * as pg from '../../examples/recipes/nest-pg.experimental.js';
import * as typeorm from '../../examples/recipes/nest-typeorm.experimental.js';
import { generate, INSTALL_MS, requireFrom } from '../adapters/prisma/generated-client.js';
import { afterThisTest } from '../support/servers-cleanup.js';
import { sharedDatabase } from '../support/servers-shared.js';

beforeAll(async () => {
  const folder = await generate('7', 'postgresql');
  jest.doMock('../../examples/recipes/prisma/client.js', () => requireFrom('7', folder));
}, INSTALL_MS);

/** One call fails on its second row, and another has yet to start when the application is closed. */
async function rowsKept(root: Type, service: Type<{ addAll(ids: string[]): Promise<void> }>, select: string) {
  const { url } = await sharedDatabase('postgres');
  const admin = new Client(url);
  await admin.connect();
  afterThisTest(() => admin.end());
  await admin.query(
    'CREATE TABLE notes (id text PRIMARY KEY); CREATE TABLE member (id serial, email text UNIQUE)',
  );
  const app = await within(patchedEnv({ DATABASE_URL: url }), () =>
    NestFactory.createApplicationContext(root, { logger: false, abortOnError: false }),
  );
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  afterThisTest(close);

  await expect(app.get(service).addAll(['eve', 'eve'])).rejects.toThrow(
    /duplicate key|Unique constraint|Failed query: insert/,
  );
  // The call waits for a lock, so it has no connection that the pool's own closing would wait for.
  const hold = within(lock('busy'), () => sleep(100));
  await Promise.all([hold, within(lock('busy'), () => app.get(service).addAll(['ada', 'bob'])), close()]);
  return (await admin.query<string[]>({ text: select, rowMode: 'array' })).rows.flat();
}

test.each(Object.entries({ pg, Drizzle: drizzle }))(
  'the %s set-up rolls a failed call back, and lets a running one commit at shutdown',
  async (_, { AppModule, Notes }) => {
    expect(await rowsKept(AppModule, Notes, 'SELECT id FROM notes ORDER BY 1')).toEqual(['ada', 'bob']);
  },
);

test('the TypeORM set-up does too', async () => {
  const rows = await rowsKept(typeorm.AppModule, typeorm.Members, 'SELECT email FROM member ORDER BY 1');
  expect(rows).toEqual(['ada', 'bob']);
});

test('the Prisma set-up does too', async () => {
  const { AppModule, Notes } = jest.requireActual<
    typeof import('../../examples/recipes/nest-prisma.experimental.js')
  >('../../examples/recipes/nest-prisma.experimental.js');
  expect(await rowsKept(AppModule, Notes, 'SELECT id FROM notes ORDER BY 1')).toEqual(['ada', 'bob']);
});
