/** Follows docs/getting-started.md, and compares what each step prints with what the page shows. */
import 'reflect-metadata';
import { mkdirSync, writeFileSync } from 'node:fs';
import type { Server } from 'node:http';
import { join } from 'node:path';
import type { INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { patched, within } from 'context-decorators';
import { patchedEnv } from 'context-decorators/node';
import { Pool } from 'pg';
import request from 'supertest';
import { AppModule } from '../../examples/getting-started/app.module.js';
import { root, runScript } from '../support/scripts.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { read } from './pages.js';

const steps = read('docs/getting-started.md').split(/^## /m);

function blockOf(step: number, language: string) {
  const match = new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, 's').exec(steps[step]);
  if (!match) throw new Error(`Step ${step} has no ${language} block.`);
  return match[1];
}

async function outputOf(name: string, code: string) {
  const folder = join(root, 'build', 'getting-started');
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, `${name}.ts`), code);
  return (await runScript(join(folder, `${name}.ts`))).stdout;
}

test.each([1, 2, 3])('step %i', async (step) => {
  expect(await outputOf(`step-${step}`, blockOf(step, 'ts'))).toBe(blockOf(step, 'text'));
});

test('step 3 without its lock', async () => {
  expect(await outputOf('no-lock', blockOf(3, 'ts').replace('@locked()', ''))).toContain('-60 left');
});

test('steps 4 and 5', async () => {
  const { url } = await sharedDatabase('postgres');
  const module = Test.createTestingModule({ imports: [AppModule] });
  const compiled = await within(patchedEnv({ DATABASE_URL: url }), () => module.compile());
  const app = await compiled.createNestApplication<INestApplication<Server>>().init();
  try {
    await app.get(Pool).query(blockOf(4, 'sql'));
    let printed = '';
    const statuses: number[] = [];
    await within(patched(console, { log: (line: string) => void (printed += `${line}\n`) }), async () => {
      for (const [, path] of blockOf(5, 'sh').matchAll(/localhost:3000(\S+)/g)) {
        statuses.push((await request(app.getHttpServer()).post(path)).status);
      }
    });

    const withoutTimes = (text: string) => text.replace(/[\d.]+ ms/g, 'ms');
    expect(statuses).toEqual([201, 400]);
    expect(withoutTimes(printed)).toBe(withoutTimes(blockOf(5, 'text')));
    expect((await app.get(Pool).query('SELECT * FROM accounts ORDER BY id')).rows).toEqual([
      { id: 'ada', cents: 70 },
      { id: 'bob', cents: 30 },
    ]);
  } finally {
    await app.close();
  }
});
