import { transform } from '@swc/core';
import { build } from 'esbuild';
import { DIALECTS, Project, tarball } from './project.js';
import { SERVICE_LOG } from './service-log.js';

const project = new Project();
beforeAll(async () => {
  await project.install(tarball);
  project.copyFixture('service.ts');
});

describe.each(DIALECTS)('with $dialect', ({ isExperimental }) => {
  test.each([
    { format: 'cjs', outfile: 'esbuild.cjs' },
    { format: 'esm', outfile: 'esbuild.mjs' },
  ] as const)('a service behaves the same in a $format bundle from esbuild', async ({ format, outfile }) => {
    await build({
      absWorkingDir: project.folder,
      entryPoints: ['service.ts'],
      outfile,
      format,
      bundle: true,
      platform: 'node',
      target: 'es2022',
      tsconfigRaw: { compilerOptions: { experimentalDecorators: isExperimental } },
    });
    expect(await project.node(outfile)).toEqual({ isExperimental, log: SERVICE_LOG });
  });

  test.each([
    { type: 'commonjs', outfile: 'swc.cjs' },
    { type: 'es6', outfile: 'swc.mjs' },
  ] as const)('a service behaves the same as a $type module from swc', async ({ type, outfile }) => {
    const { code } = await transform(project.read('service.ts'), {
      swcrc: false,
      module: { type },
      jsc: {
        target: 'es2022',
        parser: { syntax: 'typescript', decorators: true },
        transform: isExperimental
          ? { legacyDecorator: true, decoratorMetadata: true }
          : { decoratorVersion: '2023-11' },
      },
    });
    project.write(outfile, code);
    expect(await project.node(outfile)).toEqual({ isExperimental, log: SERVICE_LOG });
  });
});
