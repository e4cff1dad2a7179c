import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { Client } from 'pg';
import { bundle, root } from '../../support/scripts.js';
import { afterThisFile, shared } from '../../support/servers-cleanup.js';
import { sharedDatabase } from '../../support/servers-shared.js';
import { eventually, startRedis, type RedisServer } from '../../support/servers.js';

const run = promisify(execFile);
const NEST_12 = join(__dirname, 'nest-12');
const INSTALL_MS = 300_000;
let redis: RedisServer;

async function installNest12() {
  const stamp = join(NEST_12, 'node_modules', '.made-from');
  const lockfile = readFileSync(join(NEST_12, 'package-lock.json'), 'utf8');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === lockfile) return;
  await run('npm', ['ci', '--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund'], {
    cwd: NEST_12,
  });
  writeFileSync(stamp, lockfile);
}

/** The script lies where its imports find Nest 12 first. As CommonJS, it loads Nest as the package's build does. */
async function bundleForNest12(file: string, format: 'esm' | 'cjs') {
  const outfile = join(NEST_12, 'node_modules', '.scripts', format === 'esm' ? 'main.mjs' : 'main.cjs');
  const tsconfig = join(root, 'tsconfig.json');
  await build({
    entryPoints: [file],
    outfile,
    format,
    tsconfig,
    bundle: true,
    platform: 'node',
    packages: 'external',
  });
  return outfile;
}

const jobScripts: Record<number, string> = {};

beforeAll(async () => {
  redis = await shared(startRedis());
  await installNest12();
  const job = join(__dirname, 'nightly-job.legacy.ts');
  Object.assign(jobScripts, { 11: await bundle(job), 12: await bundleForNest12(job, 'cjs') });
}, INSTALL_MS);

test.concurrent('the cases pass on Nest 12, with a microservice and GraphQL too', async () => {
  const script = await bundleForNest12(join(NEST_12, 'run-cases.mjs'), 'esm');
  const { stdout } = await run(process.execPath, ['--test-reporter=tap', script], { timeout: 55_000 }).catch(
    (error: unknown) => error as { stdout: string },
  );
  expect(stdout).toMatch(/^# pass [1-9]\d+\n# fail 0\n# cancelled 0$/m);
});

/** Starts the application, and sends it SIGTERM when its job has written its first row. */
async function terminateInJob(
  version: number,
  drainMs: number,
  mode: 'plain' | 'job and request hang' | 'hook hangs' = 'plain',
) {
  const { url, database } = await sharedDatabase('postgres');
  const admin = new Client(url);
  await admin.connect();
  afterThisFile(() => admin.end());
  await admin.query('CREATE TABLE notes (id text); SELECT pg_advisory_lock(1)');

  const args = [jobScripts[version], url, redis.url, database, String(drainMs), mode];
  const child = spawn(process.execPath, args, { env: { ...process.env, NO_COLOR: '1' } });
  afterThisFile(() => child.kill('SIGKILL'));
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += String(chunk)));
  const address = () => /Serving (\S+)\n/.exec(output)?.[1] ?? '';
  const blocked = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`;
  await eventually(async () => {
    if (child.exitCode !== null) throw new Error(output);
    return address() && (await admin.query(blocked)).rowCount;
  }, 50_000);
  const isLocked = async () => (await redis.cli('keys', `*${database}`)) !== '';
  expect(await isLocked()).toBe(true);
  if (mode === 'job and request hang') {
    fetch(`${address()}/hang`).catch(() => {});
    await eventually(() => output.includes('Hanging'));
  }
  child.kill('SIGTERM');

  return {
    key: database,
    isLocked,
    output: () => output,
    draining: () => eventually(async () => (await fetch(address())).status === 503),
    unblock: () => admin.query('SELECT pg_advisory_unlock(1)'),
    exit: () => closed.then(() => child.exitCode ?? child.signalCode),
    notes: async () =>
      (await admin.query<string[]>({ text: 'SELECT id FROM notes', rowMode: 'array' })).rows.flat(),
  };
}

describe.each([11, 12])('on Nest %i, after SIGTERM in a locked, transactional cron job', (version) => {
  test.concurrent('the job commits, its lock is free, and the process ends by itself', async () => {
    const app = await terminateInJob(version, 50_000);
    await app.draining();
    await app.unblock();

    // Nest sends the signal again once every hook has run.
    expect(await app.exit()).toBe('SIGTERM');
    expect([await app.notes(), await app.isLocked()]).toEqual([['first', 'second'], false]);
    expect(app.output()).toMatch(/^Serving \S+\nClosed\nFlushed\n$/);
  });

  test.concurrent('a job that hangs is logged after drainMs, and holds up no shutdown hook', async () => {
    const app = await terminateInJob(version, 100, 'job and request hang');

    expect(await app.exit()).toBe('SIGTERM');
    expect(app.output()).toMatch(
      new RegExp(
        `ERROR .*after 100 ms with work unfinished.*"key":"${app.key}","heldBy":"Billing.run".*"method":"Billing.run"`,
      ),
    );
    expect(app.output()).toMatch(/\nClosed\nFlushed\n$/);
    await app.unblock();
    expect(await app.notes()).toEqual([]);
  });
});

test.concurrent('the process exits even if a shutdown hook waits for the job that hangs', async () => {
  const app = await terminateInJob(11, 100, 'hook hangs');

  expect(await app.exit()).toBe(1);
  expect(app.output()).toMatch(/\nClosed\n.*ERROR .*Exiting/);
  await app.unblock();
  expect(await app.notes()).toEqual([]);
});
