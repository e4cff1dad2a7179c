import { build } from 'esbuild';
import { Project, tarball } from './project.js';

test('a bundle has one copy of the package, though one file imports it and another requires it', async () => {
  const project = new Project();
  await project.install(tarball);
  project.write('required.cjs', "module.exports = require('context-decorators');");
  project.write(
    'main.mjs',
    `import { lock, ContextError, within } from 'context-decorators';
    import { fakeDriver } from 'context-decorators/testing';
    import { Transactions } from 'context-decorators/transactions';
    import required from './required.cjs';

    const db = new Transactions(fakeDriver({}));
    within([lock('key'), db.transaction()], async () => {
      await within(required.lock('key', { ifBusy: 'throw' }), () => {});
      console.log(JSON.stringify({ isSame: required.ContextError === ContextError, isActive: db.isActive }));
    });`,
  );
  const { metafile } = await build({
    absWorkingDir: project.folder,
    entryPoints: ['main.mjs'],
    outfile: 'bundle.cjs',
    bundle: true,
    platform: 'node',
    metafile: true,
  });

  const outsideEsm = Object.keys(metafile.inputs).filter((path) => !path.includes('/dist/esm/'));
  expect(outsideEsm.sort()).toEqual(['main.mjs', 'required.cjs']);
  expect(await project.node('bundle.cjs')).toEqual({ isSame: true, isActive: true });
});
