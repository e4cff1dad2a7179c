import { sized } from '../support/size.js';
import { Project, tarball, tested, tsc6 } from './project.js';

/** The other tests of the repository run on this version too. */
const nest11 = { major: 11, type: 'commonjs' } as const;
const nest12 = { major: 12, type: 'module' } as const;

test.each(sized([nest12], [nest11, nest12]))(
  'a provider runs on NestJS $major, in a $type project',
  async ({ major, type }) => {
    const project = new Project(type);
    const nest = ['common', 'core', 'platform-express'].map((name) => `@nestjs/${name}@${major}`);
    await project.install(
      tarball,
      ...nest,
      tested('rxjs'),
      tested('reflect-metadata'),
      tested('@types/node'),
    );
    project.copyFixture('provider.experimental.ts', 'main.ts');
    // As in a new Nest project.
    project.configure(['main.ts'], {
      module: 'nodenext',
      types: ['node'],
      skipLibCheck: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
    });
    await project.run(tsc6);

    expect(await project.node('main.js')).toEqual([
      'enter greet',
      'exit greet',
      'timed Door.plain',
      '200 Hello, Ada',
      'enter greet',
      'exit greet',
      '200 Hello, Grace',
    ]);
  },
);
