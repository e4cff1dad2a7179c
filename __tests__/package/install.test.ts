import { readdirSync } from 'node:fs';
import { entries } from '../support/entries.js';
import { sized } from '../support/size.js';
import { DIALECTS, gitUrl, Project, tarball, tsc6 } from './project.js';
import { SERVICE_LOG } from './service-log.js';

const NEEDING_PEERS = new Map([
  ['context-decorators/rxjs', 'rxjs'],
  ['context-decorators/nestjs', '@nestjs/'],
  ['context-decorators/opentelemetry', '@opentelemetry/api'],
  ['context-decorators/typeorm', 'typeorm'],
]);

const fromTarball = { from: 'the tarball', source: tarball };
/** It takes a minute, since npm installs every dev dependency to build the package. */
const fromGit = { from: 'a git URL', source: gitUrl };

describe.each(sized([fromTarball], [fromTarball, fromGit]))('installed from $from', ({ source }) => {
  const project = new Project();
  beforeAll(async () => {
    await project.install(source);
    project.copyFixture('load-entry.mjs');
    project.copyFixture('service.ts', 'service.cts');
    project.copyFixture('service.ts', 'service.mts');
  });

  test('it brings no other package', () => {
    const installed = readdirSync(project.path('node_modules')).filter((name) => !name.startsWith('.'));
    expect(installed).toEqual(['context-decorators']);
  });

  test.each(entries.filter(({ name }) => !NEEDING_PEERS.has(name)))(
    '$name gives the same objects to require and import, and adds no global',
    async ({ name, source }) => {
      const names = Object.keys(jest.requireActual<object>(source)).sort();
      expect(await project.node('load-entry.mjs', name)).toEqual({
        required: names,
        sameWhenImported: names,
        newGlobals: [],
      });
    },
  );

  test.each([...NEEDING_PEERS])('%s names the peer that it lacks', async (name, peer) => {
    await expect(project.node('load-entry.mjs', name)).rejects.toThrow(`Cannot find module '${peer}`);
  });

  test.each(DIALECTS)(
    'a service runs through require and import, with $dialect',
    async ({ isExperimental }) => {
      project.configure(['service.cts', 'service.mts'], { experimentalDecorators: isExperimental });
      await project.run(tsc6);

      expect(project.read('service.cjs')).toContain('require("context-decorators")');
      expect(await project.node('service.cjs')).toEqual({ isExperimental, log: SERVICE_LOG });
      expect(await project.node('service.mjs')).toEqual({ isExperimental, log: SERVICE_LOG });
    },
  );
});
