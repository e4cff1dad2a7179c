import { join, posix } from 'node:path';
import manifest from '../../package.json';
import { root } from './scripts.js';

/** The package's entries: the name that users import, the source file, and the declarations under `dist`. */
export const entries = Object.entries(manifest.exports).flatMap(([subpath, target]) => {
  if (typeof target === 'string') return [];
  const declarations = posix.relative('dist', target.types);
  const source = join(root, 'src', declarations.replace(/\.d\.ts$/, '.ts'));
  return { name: posix.join(manifest.name, subpath), source, declarations };
});
