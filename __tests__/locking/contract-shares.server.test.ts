/** Limits, read locks and leaders among real processes that are killed, paused and cut off, on servers that restart. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Pool } from 'pg';
import { bundle } from '../support/scripts.js';
import { afterThisFile, afterThisTest, closedAfterTest, shared } from '../support/servers-cleanup.js';
import type { ClientName } from '../support/servers-clients.js';
import { startProxy } from '../support/servers-proxy.js';
import { sharedDatabase } from '../support/servers-shared.js';
import {
  eventually,
  startPgBouncer,
  startPostgres,
  startRedis,
  type PostgresServer,
  type RedisServer,
} from '../support/servers.js';
import { isFullRun, sized } from '../support/size.js';
import type { Job, Report } from './contract-shares-worker.js';
import { ADVISORY_LOCKS } from './contract-tools.js';

const TTL_MS = 1000;

let script: string;
let redis: RedisServer;
let postgres: PostgresServer;
let pgBouncer: { url: string; port: number };
/** The server that has the locks. */
let admin: Pool;
/** The database that leaders write to. */
let database: { url: string; pool: Pool };

beforeAll(async () => {
  script = await bundle(join(__dirname, 'contract-shares-worker.ts'));
  [redis, postgres] = await Promise.all([shared(startRedis()), shared(startPostgres())]);
  pgBouncer = await shared(startPgBouncer(postgres, { server_login_retry: 0 }));
  admin = new Pool({ connectionString: postgres.url }).on('error', () => undefined);
  const { url } = await sharedDatabase('postgres');
  database = { url, pool: new Pool({ connectionString: url }) };
  afterThisFile(() => Promise.all([admin.end(), database.pool.end()]));
  await database.pool.query('CREATE TABLE terms (pid int)');
});

const SETUPS: [string, ClientName][] = [
  ['Redis', 'ioredis'],
  ['PostgreSQL', 'pg'],
];

describe.each(sized(SETUPS, [...SETUPS, ['Redis', 'node-redis'], ['PgBouncer', 'pg']]))(
  'on %s, with %s',
  (name, client) => {
    const isRedis = name === 'Redis';
    const server = () => (isRedis ? redis : name === 'PgBouncer' ? pgBouncer : postgres);
    const untilServerIsEmpty = () =>
      eventually(async () =>
        isRedis
          ? (await redis.cli('dbsize')) === '0'
          : (await admin.query(`SELECT FROM ${ADVISORY_LOCKS}`)).rowCount === 0,
      );
    beforeEach(untilServerIsEmpty);

    async function startWorker(url = server().url) {
      const child = spawn(process.execPath, [script, client, url, database.url, String(TTL_MS)]);
      const exit = once(child, 'close').then(([code, signal]: unknown[]) => code ?? signal);
      afterThisTest(() => child.kill('SIGKILL') && exit);
      const reports: Report[] = [];
      createInterface(child.stdout).on('line', (line) => reports.push(JSON.parse(line) as Report));
      // A leader logs an outage of its provider.
      createInterface(child.stderr).on('line', (event) => reports.push({ event }));
      const count = (event: string) => reports.filter((report) => report.event === event).length;
      const until = (event: string, times = 1) => eventually(() => count(event) >= times);
      await until('ready');
      return {
        pid: child.pid,
        reports,
        count,
        until,
        start: (...jobs: Job[]) => child.stdin.write(`${jobs.join('\n')}\n`),
        signal: (signal: NodeJS.Signals) => child.kill(signal),
        stop: () => (child.stdin.end(), exit),
      };
    }

    /** A paused holder keeps an advisory lock, so on PostgreSQL its backend is ended for it. */
    async function expireLeases() {
      if (!isRedis) await admin.query(`SELECT pg_terminate_backend(pid) FROM ${ADVISORY_LOCKS} AND granted`);
    }

    test("a killed holder's permit and read lock come back, while another holder's stay", async () => {
      const [staying, dying, next] = await Promise.all([startWorker(), startWorker(), startWorker()]);
      for (const worker of [staying, dying]) worker.start('hold permit', 'hold read');
      await Promise.all([staying.until('holding', 2), dying.until('holding', 2)]);
      next.start('hold permit', 'hold permit', 'hold write');
      dying.signal('SIGKILL');
      await next.until('holding');
      expect(next.count('holding')).toBe(1);
      expect([await staying.stop(), staying.count('ran')]).toEqual([0, 2]);
      await next.until('holding', 3);
      expect([await next.stop(), next.count('ran')]).toEqual([0, 3]);
      await untilServerIsEmpty();
    });

    test('through a cut, a pause, a kill and a restart, the calls that succeed never exceed their limit', async () => {
      const network = await closedAfterTest(startProxy(server()));
      const workers = await Promise.all([
        startWorker(network.url),
        startWorker(),
        startWorker(),
        startWorker(),
      ]);
      const [cut, paused, killed] = workers;
      for (const worker of workers) worker.start('loop permit', 'loop permit', 'loop read', 'loop write');
      const turnsOf = (some: (typeof cut)[]) =>
        some.flatMap(({ reports }) => reports.flatMap(({ turn }) => turn ?? []));
      /** Waits until each of them has had a turn of each kind. */
      function progressOf(...some: (typeof cut)[]) {
        const seen = some.map((worker) => turnsOf([worker]).length);
        const kindsOf = (i: number) =>
          new Set(
            turnsOf([some[i]])
              .slice(seen[i])
              .map(({ kind }) => kind),
          );
        return eventually(() => some.every((_worker, i) => kindsOf(i).size === 3), 40_000);
      }

      for (let round = 0; round < sized(1, 5); round++) {
        await progressOf(...workers);
        network.holdBack('requests');
        paused.signal('SIGSTOP');
        // On PostgreSQL the two hold up the others for as long as their sessions last.
        if (!isRedis)
          await admin.query(
            `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE ANY ($1)`,
            [[cut, paused].map(({ pid }) => `/* locks@%:${pid} */%`)],
          );
        await progressOf(killed);
        network.letThrough();
        paused.signal('SIGCONT');
      }
      await progressOf(...workers);
      killed.signal('SIGKILL');
      const survivors = workers.filter((worker) => worker !== killed);
      await progressOf(...survivors);
      await (isRedis ? redis : postgres).restart();
      await progressOf(...survivors);
      expect(await Promise.all(survivors.map((worker) => worker.stop()))).toEqual([0, 0, 0]);
      await untilServerIsEmpty();

      const turns = turnsOf(workers);
      const crowds = turns.map(({ start }) =>
        turns.filter((turn) => turn.start <= start && start < turn.end).map(({ kind }) => kind),
      );
      const most = (kind: string) =>
        Math.max(...crowds.map((crowd) => crowd.filter((each) => each === kind).length));
      expect([most('permit'), most('write')]).toEqual([2, 1]);
      expect(crowds.filter((crowd) => crowd.includes('write') && crowd.includes('read'))).toEqual([]);
    }, 200_000);

    test("a leader that is paused in a transaction while another takes over doesn't commit it, and campaigns again", async () => {
      await database.pool.query('TRUNCATE terms');
      const [first, second] = await Promise.all([startWorker(), startWorker()]);
      first.start('lead');
      await first.until('leading');
      first.signal('SIGSTOP');
      await expireLeases();
      second.start('lead');
      await second.until('leading');
      second.start('go on');
      await second.until('committed');

      first.start('go on');
      first.signal('SIGCONT');
      expect(await second.stop()).toBe(0);
      await first.until('leading', 2);
      expect([first.count('committed'), (await database.pool.query('TABLE terms')).rows]).toEqual([
        0,
        [{ pid: second.pid }],
      ]);
      first.start('go on');
      await first.until('committed');
      expect(await first.stop()).toBe(0);
      await untilServerIsEmpty();
    });

    if (isFullRun)
      test('followers outlast a restart of the server, and one replaces a leader that is killed', async () => {
        const workers = await Promise.all([startWorker(), startWorker()]);
        const terms = () => workers.map((worker) => worker.count('leading'));
        const [first, second] = workers;
        first.start('lead');
        await first.until('leading');
        second.start('lead');
        first.start('go on');
        await first.until('committed');
        await (isRedis ? redis : postgres).restart();
        await eventually(() => terms()[0] + terms()[1] === 2);
        const [leading, following] = terms()[0] === 2 ? [first, second] : [second, first];
        const before = following.count('leading');
        leading.signal('SIGKILL');
        await following.until('leading', before + 1);
        expect(await following.stop()).toBe(0);
      });
  },
);
