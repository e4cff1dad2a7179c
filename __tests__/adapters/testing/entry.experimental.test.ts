import { join } from 'node:path';
import { build } from 'esbuild';
import { root } from '../../support/scripts.js';

test('the entry imports no library, test framework or module of Node', async () => {
  const { metafile } = await build({
    entryPoints: [join(root, 'src/adapters/testing/index.ts')],
    bundle: true,
    write: false,
    metafile: true,
    platform: 'node',
    packages: 'external',
  });
  const [output] = Object.values(metafile.outputs);
  expect(output.imports).toEqual([]);
});
