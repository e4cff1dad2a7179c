import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { bundle } from '../../support/scripts.js';
import { shared } from '../../support/servers-cleanup.js';
import { eventually, startRedis, type RedisServer } from '../../support/servers.js';
import { sized } from '../../support/size.js';
import { bundleFor, emptyDatabase, INSTALL_MS, launch } from './projects.js';

const JOB = 'nightly-job.experimental.ts';
const jobScripts: Record<number, string> = {};
let redis: RedisServer;

beforeAll(async () => {
  redis = await shared(startRedis());
  Object.assign(jobScripts, { 11: await bundle(join(__dirname, JOB)), 12: await bundleFor(12, JOB, 'cjs') });
}, INSTALL_MS);

test.concurrent('the cases pass on Nest 12, with a microservice and GraphQL too', async () => {
  const args = ['--test-reporter=tap', await bundleFor(12, 'nest-12/run-cases.mjs', 'esm')];
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 55_000 }).catch(
    (error: unknown) => error as { stdout: string },
  );
  expect(stdout).toMatch(/^# pass [1-9]\d+\n# fail 0\n# cancelled 0$/m);
});

/** Starts the application, and sends it SIGTERM when its job has written its first row. */
async function terminateInJob(
  version: number,
  drainMs: number,
  mode: 'plain' | 'job and requests hang' | 'hook hangs' = 'plain',
) {
  const { url, database, admin } = await emptyDatabase(
    'CREATE TABLE notes (id text); SELECT pg_advisory_lock(1)',
  );
  const app = await launch([jobScripts[version], url, redis.url, database, String(drainMs), mode]);
  const blocked = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`;
  await app.waitFor(async () => (await admin.query(blocked)).rowCount);
  const isLocked = async () => (await redis.cli('keys', `*${database}`)) !== '';
  expect(await isLocked()).toBe(true);
  if (mode === 'job and requests hang') {
    (await fetch(`${app.address}/events`)).text().catch(() => {});
    for (let sent = 0; sent < 5; sent++) fetch(`${app.address}/queue`).catch(() => {});
    await app.waitFor(() => app.output().split('Queued').length > 5);
  }
  app.child.kill('SIGTERM');

  return {
    key: database,
    isLocked,
    output: app.output,
    serverClosed: () =>
      eventually(() =>
        fetch(app.address).then(
          () => false,
          () => true,
        ),
      ),
    unblock: () => admin.query('SELECT pg_advisory_unlock(1)'),
    exit: () => app.exit,
    notes: async () =>
      (await admin.query<string[]>({ text: 'SELECT id FROM notes', rowMode: 'array' })).rows.flat(),
  };
}

describe.each(sized([11], [11, 12]))(
  'on Nest %i, after SIGTERM in a locked, transactional cron job',
  (version) => {
    test.concurrent('the job commits, its lock is free, and the process ends by itself', async () => {
      const app = await terminateInJob(version, 50_000);
      await app.serverClosed();
      await app.unblock();

      // Nest sends the signal again once every hook has run.
      expect(await app.exit()).toBe('SIGTERM');
      expect([await app.notes(), await app.isLocked()]).toEqual([['first', 'second'], false]);
      expect(app.output()).toMatch(/^Serving \S+\nClosed\nFlushed\n$/);
    });

    test.concurrent(
      'after drainMs a hung job is logged, a stream is cut, no waiter starts, and the hooks run',
      async () => {
        const app = await terminateInJob(version, 100, 'job and requests hang');

        expect(await app.exit()).toBe('SIGTERM');
        expect(app.output()).toMatch(
          new RegExp(
            `ERROR .*after 100 ms with work unfinished.*"key":"${app.key}","heldBy":"Billing.run".*"method":"Billing.run"`,
          ),
        );
        expect(app.output()).toMatch(/\nClosed\n[^]*Flushed\n$/);
        expect(app.output().match(/Started/g)).toHaveLength(1);
        await app.unblock();
        expect(await app.notes()).toEqual([]);
      },
    );
  },
);

test.concurrent('the process exits even if a shutdown hook waits for the job that hangs', async () => {
  const app = await terminateInJob(11, 100, 'hook hangs');

  expect(await app.exit()).toBe(1);
  expect(app.output()).toMatch(/\nClosed\n.*ERROR .*Exiting/);
  await app.unblock();
  expect(await app.notes()).toEqual([]);
});

test.concurrent('with no work left, a slow shutdown hook runs to its end', async () => {
  const { url, database } = await emptyDatabase('');
  const app = await launch([jobScripts[11], url, redis.url, database, '100', 'hook is slow']);
  app.child.kill('SIGTERM');

  expect(await app.exit).toBe('SIGTERM');
  expect(app.output()).toMatch(/^Serving \S+\nClosed\nFlushed\n$/);
});
