/** Runs scripts on the NestJS of `nest-11/` or `nest-12/`, which have the libraries that the root project lacks. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { Client } from 'pg';
import { root } from '../../support/scripts.js';
import { afterThisFile } from '../../support/servers-cleanup.js';
import { sharedDatabase } from '../../support/servers-shared.js';
import { eventually } from '../../support/servers.js';

export const INSTALL_MS = 300_000;

/** The script lies where its imports find that version first. As CommonJS, it loads Nest as the package's build does. */
export async function bundleFor(version: number, file: string, format: 'esm' | 'cjs') {
  const project = join(__dirname, `nest-${version}`);
  await promisify(execFile)(process.execPath, [join(root, '__tests__', 'support', 'install.mjs'), project]);
  const outfile = join(
    project,
    'node_modules',
    '.scripts',
    `${basename(file)}.${format === 'esm' ? 'mjs' : 'cjs'}`,
  );
  await build({
    entryPoints: [join(__dirname, file)],
    outfile,
    format,
    tsconfig: join(root, 'tsconfig.json'),
    bundle: true,
    platform: 'node',
    packages: 'external',
  });
  return outfile;
}

export async function emptyDatabase(schema: string) {
  const { url, database } = await sharedDatabase('postgres');
  const admin = new Client(url);
  await admin.connect();
  afterThisFile(() => admin.end());
  await admin.query(schema);
  return { url, database, admin };
}

/** Starts an application, and waits until it prints its address. */
export async function launch(args: string[]) {
  const child = spawn(process.execPath, args, { env: { ...process.env, NO_COLOR: '1' } });
  afterThisFile(() => child.kill('SIGKILL'));
  const exit = once(child, 'close').then(() => child.exitCode ?? child.signalCode);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += String(chunk)));
  const waitFor = (isDone: () => unknown) =>
    eventually(() => {
      if (child.exitCode !== null) throw new Error(output);
      return isDone();
    }, 50_000);
  const address = () => /Serving (\S+)\n/.exec(output)?.[1] ?? '';
  await waitFor(address);
  return { child, exit, waitFor, address: address(), output: () => output };
}
