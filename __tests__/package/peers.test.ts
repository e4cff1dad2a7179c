/** Each entry that needs a library, in a project that has that library and no other. */
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../support/scripts.js';
import { sized } from '../support/size.js';
import { gitUrl, Project, tarball } from './project.js';

const PEERS = {
  rxjs: ['rxjs'],
  postgres: ['pg', '@types/pg'],
  mysql: ['mysql2'],
  mongodb: ['mongodb'],
  prisma: [],
  typeorm: ['typeorm'],
  drizzle: ['drizzle-orm'],
  kysely: ['kysely'],
  redis: ['ioredis'],
  nestjs: ['@nestjs/common', '@nestjs/core', 'rxjs', 'reflect-metadata'],
  diagnostics: [],
  testing: [],
  idempotency: [],
  opentelemetry: ['@opentelemetry/api'],
};
const tsc7 = join(root, 'node_modules', 'typescript-7', 'bin', 'tsc');

const fromTarball = { from: 'the tarball', source: tarball };
describe.each(sized([fromTarball], [fromTarball, { from: 'a git URL', source: gitUrl }]))(
  'installed from $from',
  ({ source }) => {
    const installed = new Project();
    beforeAll(() => installed.install(source));

    test.each(Object.entries(PEERS))(
      '/%s loads, and its types compile, with only %j',
      async (entry, peers) => {
        const project = new Project();
        const ours = 'node_modules/context-decorators';
        cpSync(installed.path(ours), project.path(ours), { recursive: true });
        project.link(...peers, '@types/node');
        project.copyFixture('load-entry.mjs');
        project.write('entry.ts', `export * from 'context-decorators/${entry}';`);
        project.configure(['entry.ts'], { types: ['node'], noEmit: true });

        const loaded = await project.node('load-entry.mjs', `context-decorators/${entry}`);
        const { required, sameWhenImported } = loaded as Record<string, string[]>;
        expect(required).not.toEqual([]);
        expect(sameWhenImported).toEqual(required);
        expect(await project.run(process.execPath, tsc7)).toBe('');
      },
    );
  },
);
