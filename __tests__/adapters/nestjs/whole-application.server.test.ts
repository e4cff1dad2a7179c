import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { root } from '../../support/scripts.js';
import { shared } from '../../support/servers-cleanup.js';
import { startRedis, type RedisServer } from '../../support/servers.js';
import { isFullRun, sized } from '../../support/size.js';
import { bundleFor, emptyDatabase, INSTALL_MS, launch } from './projects.js';

interface Setup {
  version: number;
  platform: string;
  closeIn: string;
}

const VERSIONS = sized([12], [11, 12]);
const MATRIX = VERSIONS.flatMap((version) =>
  ['Express', 'Fastify'].flatMap((platform) =>
    ['onModuleDestroy', 'onApplicationShutdown'].map((closeIn): Setup => ({ version, platform, closeIn })),
  ),
);

let redis: RedisServer;
const scripts: Record<number, string> = {};
/** The full run writes each run's figures to `build/shutdowns.json`. */
const figures: object[] = [];

beforeAll(async () => {
  redis = await shared(startRedis());
  for (const version of VERSIONS) scripts[version] = await bundleFor(version, 'shop.mjs', 'cjs');
}, INSTALL_MS);

afterAll(() => {
  if (!isFullRun) return;
  mkdirSync(join(root, 'build'), { recursive: true });
  writeFileSync(join(root, 'build', 'shutdowns.json'), JSON.stringify(figures, undefined, 1));
});

async function isAcknowledged(address: string, id: string) {
  if (id.startsWith('http')) {
    const response = await fetch(`${address}/transfers/${id}`, { method: 'POST' });
    return (await response.text(), response.status === 201);
  }
  const response = await fetch(`${address}/graphql`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ query: `mutation { debit(id: "${id}") credit(id: "${id}") }` }),
  });
  return (await response.text()).includes('{"debit":true,"credit":true}');
}

/** Sends SIGTERM while six clients send one request after another, and the worker has a backlog. */
async function terminate(setup: Setup & { hasModule: boolean; isQueueOnly?: boolean }) {
  const { url, database, admin } = await emptyDatabase('CREATE TABLE entries (id text, side text)');
  const settings = { ...setup, databaseUrl: url, redisUrl: redis.url, name: database };
  const app = await launch([scripts[setup.version], JSON.stringify(settings)]);
  const count = (line: string) => app.output().split(line).length - 1;
  const acknowledged: string[] = [];
  const state = { isSignalled: false, hasExited: false, servedAfterSignal: 0 };
  const client = async (name: string) => {
    for (let sent = 0; sent < 2000 && !state.hasExited; sent++) {
      const [id, isLate] = [`${name}-${sent}`, state.isSignalled];
      if (await isAcknowledged(app.address, id).catch(() => false)) {
        acknowledged.push(id);
        if (isLate) state.servedAfterSignal++;
      } else await sleep(20);
    }
  };
  const names = setup.isQueueOnly ? [] : ['http0', 'http1', 'http2', 'http3', 'graphql0', 'graphql1'];
  const clients = names.map(client);
  await app.waitFor(
    () => count('Job began') >= 4 && names.every((name) => acknowledged.includes(`${name}-1`)),
  );

  const signalledAt = performance.now();
  state.isSignalled = app.child.kill('SIGTERM');
  const exit = await app.exit;
  const ms = Math.round(performance.now() - signalledAt);
  state.hasExited = true;
  await Promise.all(clients);

  const { rows } = await admin.query<{ id: string; count: string }>(
    'SELECT id, count(*) FROM entries GROUP BY id',
  );
  const saved = new Set(rows.filter((row) => row.count === '2').map(({ id }) => id));
  const outcome = {
    exit,
    lost: acknowledged.filter((id) => !saved.has(id)).length,
    halfSaved: rows.length - saved.size,
    failedJobs: Number(await redis.cli('zcard', `bull:${database}:failed`)),
    killedJobs: Number(await redis.cli('llen', `bull:${database}:active`)),
    keysLeft: (await redis.cli('keys', `*${database}:*`))
      .split('\n')
      .filter((key) => /relay$|(http|tick).*\d$/.test(key)).length,
  };
  const { servedAfterSignal } = state;
  figures.push({ ...setup, ...outcome, ms, servedAfterSignal, jobs: count('Job began') });
  return { outcome, servedAfterSignal, count, output: app.output() };
}

const CLEAN = { exit: 'SIGTERM', lost: 0, halfSaved: 0, failedJobs: 0, killedJobs: 0, keysLeft: 0 };

test.each(sized(MATRIX.slice(0, 1), MATRIX))(
  'on Nest $version and $platform, with a pool that closes in $closeIn, SIGTERM under load loses nothing',
  async (setup) => {
    const { outcome, servedAfterSignal, output } = await terminate({ ...setup, hasModule: true });
    expect(output.replace(/^(Job|Serving) .*\n/gm, '')).toBe('Leading\nStepped down\nClosed\n');
    expect(outcome).toEqual(CLEAN);
    const isClosedByApollo = setup.platform === 'Express' && setup.closeIn !== 'onModuleDestroy';
    if (!isClosedByApollo) expect(servedAfterSignal).toBeGreaterThan(0);

    if (isFullRun) expect((await terminate({ ...setup, hasModule: false })).outcome).not.toEqual(CLEAN);
  },
);

test.each(
  sized(
    MATRIX.slice(-1),
    MATRIX.filter(({ platform }) => platform === 'Fastify'),
  ),
)(
  'on Nest $version, with a pool that closes in $closeIn, a worker with a backlog ends its jobs and starts none',
  async (setup) => {
    const { outcome, count } = await terminate({ ...setup, hasModule: true, isQueueOnly: true });
    expect([outcome, count('Job began'), count('Job ended')]).toEqual([CLEAN, 4, 4]);
  },
);
