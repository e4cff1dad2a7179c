import 'reflect-metadata';
import type { Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { within } from 'context-decorators';
import { patchedEnv } from 'context-decorators/node';
import { Client } from 'pg';
import * as typeorm from '../../examples/recipes/nest-typeorm.legacy.js';
import { generate, INSTALL_MS, requireFrom } from '../adapters/prisma/generated-client.js';
import { afterThisTest, closedAfterTest } from '../support/servers-cleanup.js';
import { sharedDatabase } from '../support/servers-shared.js';

beforeAll(async () => {
  const folder = await generate('7', 'postgresql');
  jest.doMock('../../examples/recipes/prisma/client.js', () => requireFrom('7', folder));
}, INSTALL_MS);

/** One call fails on its second row, and another is still running when the application is closed. */
async function rowsKept(root: Type, service: Type<{ addAll(ids: string[]): Promise<void> }>, select: string) {
  const { url } = await sharedDatabase('postgres');
  const admin = new Client(url);
  await admin.connect();
  afterThisTest(() => admin.end());
  await admin.query(
    'CREATE TABLE notes (id text PRIMARY KEY); CREATE TABLE member (id serial, email text UNIQUE)',
  );
  const app = await within(patchedEnv({ DATABASE_URL: url }), () =>
    closedAfterTest(NestFactory.createApplicationContext(root, { logger: false, abortOnError: false })),
  );

  await expect(app.get(service).addAll(['eve', 'eve'])).rejects.toThrow(/duplicate key|Unique constraint/);
  await Promise.all([app.get(service).addAll(['ada', 'bob']), app.close()]);
  return (await admin.query<string[]>({ text: select, rowMode: 'array' })).rows.flat();
}

test('the TypeORM set-up rolls a failed call back, and lets a running one commit at shutdown', async () => {
  const rows = await rowsKept(typeorm.AppModule, typeorm.Members, 'SELECT email FROM member ORDER BY 1');
  expect(rows).toEqual(['ada', 'bob']);
});

test('the Prisma set-up does too', async () => {
  const { AppModule, Notes } = jest.requireActual<
    typeof import('../../examples/recipes/nest-prisma.legacy.js')
  >('../../examples/recipes/nest-prisma.legacy.js');
  expect(await rowsKept(AppModule, Notes, 'SELECT id FROM notes ORDER BY 1')).toEqual(['ada', 'bob']);
});
