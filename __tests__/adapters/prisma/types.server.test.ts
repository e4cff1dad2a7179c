/** The fixtures end in .txt, since they compile only beside a generated client. */
import { copyFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { root } from '../../support/scripts.js';
import { isFullRun } from '../../support/size.js';
import { tsc } from '../../support/tsc.js';
import { generate, INSTALL_MS, type Project } from './generated-client.js';

const FILES = ['setup.ts', 'types.ts'];

test.each<Project>(isFullRun ? ['7', '6-oldest'] : ['7'])(
  'the handle has the whole type of a client of Prisma %s',
  async (project) => {
    const folder = dirname(await generate(project, 'postgresql', 'prisma-client'));
    for (const file of FILES) copyFileSync(join(__dirname, 'fixtures', `${file}.txt`), join(folder, file));
    const config = { extends: join(root, 'tsconfig.json'), files: FILES, include: [] };
    writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
    expect(tsc([], folder)).toEqual([]);
  },
  INSTALL_MS,
);
