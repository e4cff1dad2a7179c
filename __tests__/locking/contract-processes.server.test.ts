/** Locks between real processes. A worker's exit code of 0 shows that it left nothing uncaught and nothing open. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Pool } from 'pg';
import { bundle } from '../support/scripts.js';
import { afterThisFile, afterThisTest, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect, CREATE_COUNTER, type ClientName } from '../support/servers-clients.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually, startPgBouncer, startRedis, type RedisServer } from '../support/servers.js';
import { isFullRun, sized } from '../support/size.js';
import { ADVISORY_LOCKS, advisoryWaiters, attempt, holding, isFree, redisWaiters } from './contract-tools.js';
import type { Job } from './contract-worker.js';

const urls = { Redis: '', PostgreSQL: '', PgBouncer: '' };
let script: string;
let redis: RedisServer;
let admin: Pool;

beforeAll(async () => {
  script = await bundle(join(__dirname, 'contract-worker.ts'));
  const postgres = await sharedDatabase('postgres');
  redis = await shared(startRedis());
  urls.Redis = redis.url;
  urls.PostgreSQL = postgres.url;
  urls.PgBouncer = (await shared(startPgBouncer(postgres))).url;
  admin = new Pool({ connectionString: postgres.url });
  afterThisFile(() => admin.end());
  await admin.query(CREATE_COUNTER);
});

const INCREMENTS = sized(30, 250);
const NO_GAPS = 'keep its queue full, with no gaps';

async function startWorker(client: ClientName, url: string, job: Job, ttlMs = 10_000) {
  const child = spawn(
    process.execPath,
    ['--max-old-space-size=256', script, client, url, job, String(ttlMs)],
    {
      stdio: ['pipe', 'pipe', 'inherit'],
    },
  );
  const exit = once(child, 'exit').then(([code, signal]: unknown[]) => code ?? signal);
  afterThisTest(() => child.kill('SIGKILL') && exit);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const nextLine = async () => String((await lines.next()).value);
  expect(await nextLine()).toBe('ready');
  return {
    nextLine,
    exit,
    signal: (signal: NodeJS.Signals) => child.kill(signal),
    go: () => child.stdin.write('\n'),
    stop: () => child.stdin.end(),
  };
}

async function startHolder(client: ClientName, url: string, ttlMs?: number) {
  const worker = await startWorker(client, url, 'hold', ttlMs);
  worker.go();
  return { ...worker, token: await worker.nextLine() };
}

const SETUPS = [
  ['Redis', ['ioredis', 'node-redis', 'ioredis', 'node-redis']],
  ['PostgreSQL', ['pg', 'pg', 'pg', 'pg']],
  ['PgBouncer', ['pg', 'pg', 'pg', 'pg']],
] as const;

// contract.server.test.ts covers PgBouncer in every run.
describe.each(SETUPS.filter(([server]) => isFullRun || server !== 'PgBouncer'))(
  'on %s',
  (server, clients) => {
    const [client] = clients;

    async function countInFourProcesses(job: Job) {
      const counter = await closedAfterTest(connect(client, urls[server]));
      await counter.write(0);
      const workers = await Promise.all(clients.map((name) => startWorker(name, urls[server], job)));
      for (const worker of workers) worker.stop();
      expect(await Promise.all(workers.map(({ exit }) => exit))).toEqual([0, 0, 0, 0]);
      return counter.read();
    }

    test('four processes that each read and write a counter lose no update', async () => {
      expect(await countInFourProcesses('count under the lock')).toBe(4 * INCREMENTS);
    }, 180_000);

    // It tests the test above.
    if (isFullRun)
      test('without the lock, they lose updates', async () => {
        expect(await countInFourProcesses('count without the lock')).toBeLessThan(4 * INCREMENTS);
      });

    // contract-turns.server.test.ts covers the second job in every run.
    test.each(sized<Job[]>([NO_GAPS], [NO_GAPS, 'keep its queue full']))(
      'a second process gets its turns, while the first is told to %s',
      async (job) => {
        const { provider } = await closedAfterTest(connect(client, urls[server]));
        const worker = await startWorker(client, urls[server], job);
        worker.go();
        expect(await worker.nextLine()).toBe('busy');
        for (let turn = 0; turn < sized(2, 5); turn++) {
          await eventually(async () => !(await isFree('key', provider)));
          expect(await attempt('key', { provider })).toBe('ran');
        }
        worker.stop();
        expect(await worker.exit).toBe(0);
      },
    );

    test('a holder that is killed frees its lock', async () => {
      const { provider } = await closedAfterTest(connect(client, urls[server]));
      const holder = await startHolder(client, urls[server], 1000);
      expect(await isFree('key', provider)).toBe(false);
      holder.signal('SIGKILL');
      expect(await holder.exit).toBe('SIGKILL');
      if (server === 'Redis') expect(Number(await redis.cli('pttl', 'lock:key'))).toBeLessThanOrEqual(1000);
      expect(await attempt('key', { provider })).toBe('ran');
    });

    /** This process holds the key, a worker waits for it, and another provider here waits behind the worker. */
    async function workerInQueue(ttlMs?: number) {
      const untilWaiting = (count: number) =>
        eventually(
          async () => (await (server === 'Redis' ? redisWaiters(redis) : advisoryWaiters(admin))) === count,
        );
      const open = () => closedAfterTest(connect(client, urls[server]));
      const holder = await holding('key', { provider: (await open()).provider });
      const worker = await startWorker(client, urls[server], 'hold', ttlMs);
      worker.go();
      await untilWaiting(1);
      const behind = holding('key', { provider: (await open()).provider });
      await untilWaiting(2);
      return { holder, worker, behind };
    }

    // Behind a pooler, waiters poll.
    if (server !== 'PgBouncer')
      test('a waiter that is killed as the key is released leaves it to the next', async () => {
        const { holder, worker, behind } = await workerInQueue(1000);
        worker.signal('SIGKILL');
        expect([await holder.finish(), await (await behind).finish()]).toEqual(['ran', 'ran']);
      });

    if (server === 'Redis') {
      test("a waiter that is paused as the key is handed to it doesn't run beside the next", async () => {
        const { holder, worker, behind } = await workerInQueue(600);
        worker.signal('SIGSTOP');
        await holder.finish();
        const next = await behind;
        worker.signal('SIGCONT');
        await eventually(async () => (await redisWaiters(redis)) === 1);
        expect(await next.finish()).toBe('ran');
        expect(BigInt(await worker.nextLine())).toBeGreaterThan(next.token);
        worker.stop();
        expect([await worker.nextLine(), await worker.exit]).toEqual(['ran', 0]);
        expect(await redis.cli('exists', 'lock:key')).toBe('0');
      });
    }
  },
);

test.each(['ioredis', 'node-redis'] as const)(
  "a holder paused past its TTL learns of its loss, and leaves its successor's lock alone (%s)",
  async (client) => {
    const { provider } = await closedAfterTest(connect(client, urls.Redis));
    const paused = await startHolder(client, urls.Redis, 600);
    paused.signal('SIGSTOP');
    const successor = await holding('key', { provider });
    expect(successor.token).toBeGreaterThan(BigInt(paused.token));

    paused.signal('SIGCONT');
    expect(await paused.nextLine()).toBe('aborted: LockLostError');
    paused.stop();
    expect([await paused.nextLine(), await paused.exit]).toEqual(['LockLostError', 0]);
    expect(await successor.finish()).toBe('ran');
  },
);

test.each(['PostgreSQL', 'PgBouncer'] as const)(
  "a holder whose backend is terminated learns of its loss, and leaves its successor's lock alone (%s)",
  async (server) => {
    const { provider } = await closedAfterTest(connect('pg', urls[server]));
    const first = await startHolder('pg', urls[server]);
    await admin.query(`SELECT pg_terminate_backend(pid) FROM ${ADVISORY_LOCKS}`);
    expect(await first.nextLine()).toBe('aborted: LockLostError');

    const successor = await holding('key', { provider });
    first.stop();
    expect([await first.nextLine(), await first.exit]).toEqual(['LockLostError', 0]);
    expect(await successor.finish()).toBe('ran');
  },
);
