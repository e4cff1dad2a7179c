/** Version 0.1.0, from the repository's history, for tests of old and new code side by side. */
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { root } from './scripts.js';

const RELEASED_COMMIT = '34bad60';
const ENTRIES = ['.', 'transactions', 'adapters/postgres', 'adapters/redis'];

/** The path of one CommonJS file with the exports of the root, `/transactions`, `/postgres` and `/redis`. */
export function releasedBundle() {
  const path = join(root, 'build', `released-${RELEASED_COMMIT}.js`);
  if (existsSync(path)) return path;
  mkdirSync(join(root, 'build'), { recursive: true });
  const folder = mkdtempSync(join(root, 'build', 'released-'));
  try {
    const archive = execFileSync('git', ['archive', RELEASED_COMMIT, 'src'], {
      cwd: root,
      maxBuffer: 2 ** 24,
    });
    execFileSync('tar', ['-x', '-C', folder], { input: archive });
    const [entry, outfile] = [join(folder, 'all.ts'), join(folder, 'all.js')];
    writeFileSync(entry, ENTRIES.map((name) => `export * from './src/${name}/index.js';`).join('\n'));
    buildSync({ entryPoints: [entry], outfile, bundle: true, platform: 'node', packages: 'external' });
    // In one step, since another worker may be building it too.
    renameSync(outfile, path);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
  return path;
}
