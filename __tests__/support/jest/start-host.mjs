import { rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/** It bundles the host, since Jest doesn't map `.js` imports to `.ts` files in a global setup. */
export default async function startHost() {
  const outfile = pathOf(`../../../build/host-${process.pid}.cjs`);
  await build({
    entryPoints: [pathOf('host.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    packages: 'external',
  });
  globalThis.sharedServersHost = createRequire(import.meta.url)(outfile);
  rmSync(outfile);
  await globalThis.sharedServersHost.start();
}
