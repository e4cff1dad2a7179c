/**
 * Installs a small npm project of the tests, unless that has been done. Several processes may ask at once.
 *
 *   node install.mjs FOLDER
 */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { lock } from 'proper-lockfile';

/** Runs `make` unless `directory`, which is in `project`, was last made from the same `source`. */
export async function ensure(project, directory, source, make) {
  const stamp = join(directory, '.made-from');
  const hash = createHash('sha256').update(source).digest('hex');
  const isDone = async () => (await readFile(stamp, 'utf8').catch(() => '')) === hash;
  if (await isDone()) return;
  const retries = { retries: 3000, factor: 1, minTimeout: 100 };
  const release = await lock(project, { stale: 60_000, retries });
  try {
    if (await isDone()) return;
    await make();
    await writeFile(stamp, hash);
  } finally {
    await release();
  }
}

export async function install(project) {
  const args = ['ci', '--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund'];
  const lockfile = await readFile(join(project, 'package-lock.json'));
  await ensure(project, join(project, 'node_modules'), lockfile, () =>
    promisify(execFile)('npm', args, { cwd: project }),
  );
}

if (process.argv[1] === fileURLToPath(import.meta.url)) await install(process.argv[2]);
