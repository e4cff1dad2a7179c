/** The cases of `__tests__/types`, whose expect-error directives fail if a refusal is lost, on the packed types. */
import { cpSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { entries } from '../support/entries.js';
import { sized } from '../support/size.js';
import { DIALECTS, Project, tarball, tested } from './project.js';

const cases = join(__dirname, '..', 'types', 'cases');
/** The declarations of these cases' libraries need a recent compiler, and `skipLibCheck`. */
const OF_LIBRARIES = ['mongodb.ts', 'orms.ts'];

const COMPILERS = [
  // The declarations of later versions of pg-protocol need TypeScript 5.7.
  { version: '5.2', pgTypes: ['@types/pg@8.6.0', 'pg-protocol@1.6'] },
  { version: 'latest', pgTypes: [tested('@types/pg')] },
];

// The latest compiler checks the same cases against the source in `npm test`.
describe.each(sized(COMPILERS.slice(0, 1), COMPILERS))(
  'under TypeScript $version',
  ({ version, pgTypes }) => {
    const project = new Project();
    const compile = () => project.run(project.path('node_modules/.bin/tsc'));

    beforeAll(async () => {
      const peers = [
        tested('@types/node'),
        tested('rxjs'),
        tested('typeorm'),
        tested('mysql2'),
        tested('@nestjs/common'),
        ...pgTypes,
      ];
      await project.install(tarball, `typescript@${version}`, ...peers);
      cpSync(cases, project.folder, { recursive: true });
    });

    test.each(DIALECTS)('inference and refusals are intact, with $dialect', async ({ isExperimental }) => {
      const files = readdirSync(cases).filter(
        (name) =>
          !name.includes(isExperimental ? '.standard.' : '.experimental.') && !OF_LIBRARIES.includes(name),
      );
      project.configure(files, { types: ['node'], experimentalDecorators: isExperimental, noEmit: true });
      expect(await compile()).toBe('');
    });

    test.each(sized(DIALECTS.slice(1), DIALECTS))(
      "a user's decorators work from their built declarations, with $dialect",
      async ({ isExperimental }) => {
        project.configure(['library.ts'], { types: ['node'], declaration: true, outDir: 'built' });
        expect(await compile()).toBe('');
        project.write('service.ts', project.read('defined.ts').replace('./library.js', './built/library.js'));
        project.configure(['service.ts'], {
          types: ['node'],
          experimentalDecorators: isExperimental,
          noEmit: true,
        });
        expect(await compile()).toBe('');
      },
    );

    if (version === 'latest') {
      test("a driver's handle has its library's own type", async () => {
        project.link('mongodb', 'mongoose', 'drizzle-orm', 'kysely');
        project.configure(OF_LIBRARIES, {
          types: ['node'],
          skipLibCheck: true,
          experimentalDecorators: true,
          noEmit: true,
        });
        expect(await compile()).toBe('');
      });
    }

    test('the declarations of every entry compile', async () => {
      const imports = entries.map(({ name }, index) => `export * as entry${index} from '${name}';`);
      project.write('entries.ts', imports.join('\n'));
      project.configure(['entries.ts'], { types: ['node'], noEmit: true });
      expect(await compile()).toBe('');
    });
  },
);
