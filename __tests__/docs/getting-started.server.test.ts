/** Follows docs/getting-started.md, and compares what the application prints with what the page shows. */
import 'reflect-metadata';
import type { Server } from 'node:http';
import type { INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { patched, within } from 'context-decorators';
import { patchedEnv } from 'context-decorators/node';
import { Pool } from 'pg';
import request from 'supertest';
import { AppModule } from '../../examples/getting-started/app.module.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { blockOf, read, withoutTimes } from './pages.js';

const page = read('docs/getting-started.md');

test('a payment that is sent twice is paid once, and one that fails is undone', async () => {
  const { url } = await sharedDatabase('postgres');
  const module = Test.createTestingModule({ imports: [AppModule] });
  const compiled = await within(patchedEnv({ DATABASE_URL: url }), () => module.compile());
  const app = await compiled.createNestApplication<INestApplication<Server>>().init();
  try {
    await app.get(Pool).query(blockOf(page, 'sql'));
    let printed = '';
    const answers: unknown[] = [];
    await within(patched(console, { log: (line: string) => void (printed += `${line}\n`) }), async () => {
      for (const [, key, path] of page.matchAll(/'Idempotency-Key: (\w+)' localhost:3000(\S+)/g)) {
        const { ok, status, text } = await request(app.getHttpServer())
          .post(path)
          .set('Idempotency-Key', key);
        answers.push(ok ? text : status);
      }
    });

    expect(answers).toEqual(['{"paid":30}', '{"paid":30}', 400]);
    expect(withoutTimes(printed)).toBe(withoutTimes(blockOf(page, 'text')));
    expect((await app.get(Pool).query('SELECT * FROM accounts ORDER BY id')).rows).toEqual([
      { id: 'ada', cents: 70 },
      { id: 'bob', cents: 30 },
    ]);
  } finally {
    await app.close();
  }
});
