import { join } from 'node:path';
import { runInContext, type Context } from 'node:vm';
import type * as Package from 'context-decorators';
import { buildSync } from 'esbuild';
import { root } from './scripts.js';

const [{ text: bundle }] = buildSync({
  entryPoints: [join(root, 'src', 'index.ts')],
  bundle: true,
  write: false,
  globalName: 'copy',
  target: 'es2022',
}).outputFiles;

/** Loads a new copy of the package into `realm`, as a second installation would. */
export function loadCopy(realm: Context) {
  return runInContext(`(() => { ${bundle}; return copy; })()`, realm) as typeof Package;
}
