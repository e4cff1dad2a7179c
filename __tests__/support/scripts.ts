/** Runs TypeScript fixtures in real child processes. */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';

export const root = join(__dirname, '..', '..');

const bundles = new Map<string, Promise<string>>();

/** Bundles `file` with the package's source into a script under `build/`, and gives its path. */
export function bundle(file: string) {
  const script = bundles.get(file) ?? buildScript(file);
  bundles.set(file, script);
  return script;
}

async function buildScript(file: string) {
  const id = createHash('sha256').update(file).digest('hex').slice(0, 8);
  const worker = process.env.JEST_WORKER_ID ?? '0';
  const outfile = join(root, 'build', 'scripts', `${basename(file, '.ts')}-${id}-${worker}.js`);
  await build({
    entryPoints: [file],
    outfile,
    bundle: true,
    platform: 'node',
    target: 'node20',
    packages: 'external',
    tsconfig: join(root, 'tsconfig.json'),
  });
  return outfile;
}

/** Runs `file` to its end, within a limit on time and memory. It rejects unless the exit code is 0. */
export async function runScript(
  file: string,
  { args = [] as string[], heapMb = 512, timeoutMs = 55_000 } = {},
) {
  const flags = [`--max-old-space-size=${heapMb}`, '--expose-gc'];
  return promisify(execFile)(process.execPath, [...flags, await bundle(file), ...args], {
    timeout: timeoutMs,
    killSignal: 'SIGKILL',
  });
}
