/** The provider itself, without the queue that `lock` puts in front. Each provider stands for a process. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import os from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { lock, LockLostError, within, type Lease } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { Client, Pool, type PoolConfig } from 'pg';
import { blockEventLoop } from '../../locking/contract-tools.js';
import { releasedClient } from '../../locking/contract-formats.js';
import { bundle, root, runScript } from '../../support/scripts.js';
import { afterThisFile, afterThisTest, closedAfterTest, shared } from '../../support/servers-cleanup.js';
import { startProxy } from '../../support/servers-proxy.js';
import { sharedDatabase, type SharedDatabase } from '../../support/servers-shared.js';
import { eventually, startPgBouncer } from '../../support/servers.js';

type Options = ConstructorParameters<typeof PostgresLocks>[1];

const load = createRequire(__filename);
const FIXTURE = join(__dirname, 'locks-process.ts');
const HOST = os.hostname().slice(0, 48);
const REPORT_ID = '-8908523020745054052';

let postgres: SharedDatabase;
let admin: Client;
const urls = { PostgreSQL: '', PgBouncer: '' };

beforeAll(async () => {
  postgres = await sharedDatabase('postgres');
  urls.PostgreSQL = postgres.url;
  urls.PgBouncer = (await shared(startPgBouncer(postgres))).url;
  admin = new Client({ connectionString: postgres.url, application_name: 'admin' });
  await admin.connect();
  afterThisFile(() => admin.end());
});

const LOCKS = `pg_locks WHERE locktype = 'advisory'
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;
const WAITERS = `${LOCKS} AND NOT granted`;
const SESSIONS = `pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'locks@%'`;

const column = async (sql: string) =>
  (await admin.query<unknown[]>({ text: sql, rowMode: 'array' })).rows.flat();
const count = async (rows: string) => (await column(`SELECT count(*)::int FROM ${rows}`))[0];
const reaches = (rows: string, number: number) => eventually(async () => (await count(rows)) === number);

beforeEach(() => reaches(LOCKS, 0));

function newLocks(config: PoolConfig = {}, options: Options = {}) {
  const provider = new PostgresLocks(new Pool({ connectionString: postgres.url, ...config }), options);
  afterThisTest(() => provider.close());
  return provider;
}

/** A pool's `Client` that notes every statement, and can delay its answer. */
function recording(delayMs = 0) {
  const statements: string[] = [];
  class RecordingClient extends Client {
    override query = (async (config: { text: string }) => {
      statements.push(config.text);
      if (delayMs > 0) await sleep(delayMs);
      return super.query(config);
    }) as never;
  }
  return { statements, Client: RecordingClient };
}

async function take(provider: PostgresLocks, key = 'key') {
  const lease = await provider.tryAcquire(key);
  if (!lease) throw new Error(`${key} is busy.`);
  return lease;
}

function waitFor(provider: PostgresLocks, key = 'key') {
  const controller = new AbortController();
  const turn = provider
    .acquire(key, { signal: controller.signal })
    .then((lease) => lease ?? Promise.reject(new Error('gave no lease')));
  turn.catch(() => undefined);
  return Object.assign(turn, { giveUp: () => controller.abort(new Error('gave up')) });
}

const takeInTurn = async (provider: PostgresLocks, key = 'key') =>
  (await provider.tryAcquire(key)) ?? waitFor(provider, key);

describe.each(['PostgreSQL', 'PgBouncer'] as const)('waiting on %s', (server) => {
  const newProcess = (limits = {}, config: PoolConfig = {}) =>
    newLocks({ connectionString: urls[server], ...config }, { maxConnections: 1, limits });

  async function startWaitingProcess() {
    const script = await bundle(FIXTURE);
    const child = spawn(process.execPath, [script, 'wait', urls[server]], {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    const exit = once(child, 'exit');
    afterThisTest(() => child.kill('SIGKILL') && exit);
    const output: string[] = [];
    child.stdout.on('data', (chunk) => output.push(String(chunk).trim()));
    await reaches(WAITERS, 1);
    return { child, exit, output };
  }

  test('waiters are served in the order in which they came, and an idle key leaves nothing', async () => {
    const holder = await take(newProcess({ lingerMs: 20 }));
    const order: number[] = [];
    const turns = [];
    for (const number of [1, 2, 3]) {
      const turn = waitFor(newProcess({ lingerMs: 20 }));
      turns.push(turn.then((lease) => order.push(number) && lease.release()));
      await reaches(WAITERS, number);
    }
    await holder.release();
    await Promise.all(turns);
    expect([order, await count(LOCKS)]).toEqual([[1, 2, 3], 0]);
    await reaches(SESSIONS, 0);
  });

  test('a wait that is given up leaves the queue, though the key is still held', async () => {
    await take(newProcess());
    const turn = waitFor(newProcess({ lingerMs: 20 }));
    await reaches(WAITERS, 1);
    turn.giveUp();
    await expect(turn).rejects.toThrow('gave up');
    await reaches(WAITERS, 0);
  });

  test('a waiter that is killed holds nobody up', async () => {
    const holder = await take(newProcess());
    const { child } = await startWaitingProcess();
    const next = waitFor(newProcess());
    await reaches(WAITERS, 2);
    child.kill('SIGKILL');
    await holder.release();
    await expect((await next).confirm?.()).resolves.toBeUndefined();
  });

  test('a waiter that is paused at its turn loses it, and waits again when it wakes', async () => {
    const holder = await take(newProcess());
    const { child, exit, output } = await startWaitingProcess();
    const next = waitFor(newProcess());
    await reaches(WAITERS, 2);
    child.kill('SIGSTOP');
    await holder.release();
    const lease = await next;

    child.kill('SIGCONT');
    await eventually(async () => (await count(WAITERS)) === 1 || output.length > 0);
    expect(output).toEqual([]);
    await lease.release();
    await eventually(() => output.length > 0);
    expect(await newProcess().holderOf('key')).toBe(`${HOST}, process ${String(child.pid)}`);
    child.stdin.end();
    expect(await exit).toEqual([0, null]);
  });

  test('a holder that stalls right after its wait keeps the key', async () => {
    const lease = await waitFor(newProcess({ heartbeatMs: 20, silenceMs: 500 }));
    blockEventLoop(700);
    await expect(lease.confirm?.()).resolves.toBeUndefined();
  });

  test("the holder may build an index concurrently, which waits for a waiter's snapshot", async () => {
    await admin.query(`CREATE TABLE "${server}" (n int)`);
    const holder = await take(newProcess({ heartbeatMs: 50 }));
    const turn = waitFor(newProcess({ checkMs: 20, heartbeatMs: 50, silenceMs: 600_000, blockMs: 600_000 }));
    await reaches(WAITERS, 1);
    await admin.query(`CREATE INDEX CONCURRENTLY ON "${server}" (n)`);
    await holder.release();
    expect((await turn).signal?.aborted).toBe(false);
  });

  test.each([undefined, "o'shop */"])('the holder is named, with the application_name %p', async (name) => {
    const asker = newProcess();
    expect(await asker.holderOf('key')).toBeUndefined();
    await take(newProcess({}, { application_name: name }));
    expect(await asker.holderOf('key')).toBe(`${HOST}, process ${process.pid}`);
    const names = await column(
      `SELECT application_name FROM pg_stat_activity WHERE pid IN (SELECT pid FROM ${LOCKS})`,
    );
    expect(names).toEqual([name ?? `locks@${HOST}:${process.pid}`]);
  });
});

describe('a wait', () => {
  test.each([
    ['before the connection closes', 60_000],
    ['as the connection closes', 0],
  ])('that is given up frees a key granted %s', async (_when, lingerMs) => {
    const network = await closedAfterTest(startProxy(postgres));
    const holder = await take(newLocks());
    const turn = waitFor(newLocks({ connectionString: network.url }, { limits: { lingerMs } }));
    await reaches(WAITERS, 1);
    network.holdBack('replies');
    await holder.release();
    await eventually(network.hasHeldBack);
    turn.giveUp();
    await expect(turn).rejects.toThrow('gave up');
    if (lingerMs > 0) network.letThrough();
    await reaches(LOCKS, 0);
  });

  test('takes over the place of one that the process has just given up', async () => {
    const holder = await take(newLocks());
    const provider = newLocks({}, { limits: { lingerMs: 60_000 } });
    const first = waitFor(provider);
    await reaches(WAITERS, 1);
    const rival = waitFor(newLocks());
    await reaches(WAITERS, 2);
    first.giveUp();
    const second = waitFor(provider);
    await holder.release();
    expect(await Promise.race([second.then(() => 'second'), rival.then(() => 'rival')])).toBe('second');
  });

  test('that is given up leaves its place to no standby, which would keep the connection for long', async () => {
    const holder = await take(newLocks());
    const provider = newLocks({}, { limits: { lingerMs: 20 } });
    const first = waitFor(provider);
    await reaches(WAITERS, 1);
    first.giveUp();
    const standby = provider.acquire('key', { signal: new AbortController().signal, isStandby: true });
    await reaches(WAITERS, 0);
    await holder.release();
    expect((await standby)?.signal?.aborted).toBe(false);
  });

  test("keeps its place past the pool's and the server's time limits, on the oldest pg too", async () => {
    const holder = await take(newLocks());
    const { Client: OldestClient } = load('pg-oldest') as { Client: typeof Client };
    const turns = [
      waitFor(newLocks({ query_timeout: 50, options: '-c lock_timeout=50 -c statement_timeout=200' })),
      waitFor(newLocks({ query_timeout: 50, statement_timeout: 200, Client: OldestClient })),
    ];
    await reaches(WAITERS, 2);
    const backends = () => column(`SELECT pid FROM ${WAITERS} ORDER BY pid`);
    const before = await backends();
    await admin.query('SELECT pg_sleep(0.25)');
    expect(await backends()).toEqual(before);
    await holder.release();
    await Promise.all(turns.map(async (turn) => (await turn).release()));
  });

  test('that is long starts again, which lets VACUUM go on', async () => {
    const holder = await take(newLocks());
    const turn = waitFor(newLocks({}, { limits: { blockMs: 100 } }));
    const backends = new Set();
    await eventually(async () => {
      for (const pid of await column(`SELECT pid FROM ${WAITERS}`)) backends.add(pid);
      return backends.size > 1;
    });
    await holder.release();
    expect((await turn).signal?.aborted).toBe(false);
  });

  test("in a cycle of two processes is no deadlock to the server, and costs neither's lock", async () => {
    const [a, b] = [newLocks(), newLocks()];
    const held = [await take(a, 'a'), await take(b, 'b')];
    const turns = [waitFor(a, 'b'), waitFor(b, 'a')];
    await reaches(WAITERS, 2);
    await admin.query(`SELECT pg_sleep_for(current_setting('deadlock_timeout')::interval * 2)`);
    expect([await count(WAITERS), ...held.map(({ signal }) => signal?.aborted)]).toEqual([2, false, false]);
    await Promise.all([...held.map((lease) => lease.release()), ...turns]);
  });

  test('whose backend is terminated goes on by polling', async () => {
    const holder = await take(newLocks());
    const turn = waitFor(newLocks());
    await reaches(WAITERS, 1);
    await admin.query(`SELECT pg_terminate_backend(pid, 5000) FROM ${WAITERS}`);
    await holder.release();
    expect((await turn).signal?.aborted).toBe(false);
  });

  test('rejects when the server goes silent', async () => {
    const network = await closedAfterTest(startProxy(postgres));
    await take(newLocks());
    const turn = waitFor(
      newLocks({ connectionString: network.url }, { limits: { checkMs: 20, silenceMs: 500 } }),
    );
    await reaches(WAITERS, 1);
    network.holdBack('requests');
    await expect(turn).rejects.toThrow("PostgreSQL didn't answer");
  });

  test("that was long gives no lease until the server has heard that it's accepted", async () => {
    const network = await closedAfterTest(startProxy(postgres));
    const holder = await take(newLocks());
    const limits = { checkMs: 60_000, heartbeatMs: 200, silenceMs: 500 };
    const turn = waitFor(newLocks({ connectionString: network.url }, { limits }));
    await reaches(WAITERS, 1);
    await admin.query('SELECT pg_sleep(0.11)');
    network.holdBack('requests');
    await holder.release();
    await expect(turn).rejects.toThrow("PostgreSQL didn't answer");
    await reaches(LOCKS, 0);
  });

  test('whose acceptance is lost on the way learns of it before the server passes the key on', async () => {
    // A proxy holds back one direction, and a cut network both.
    const wayBack = await closedAfterTest(startProxy(postgres));
    const network = await closedAfterTest(
      startProxy({ ...wayBack, port: Number(new URL(wayBack.url).port) }),
    );
    const holder = await take(newLocks());
    // On a clock that stands still every wait is short, so the lease is given without a further round trip.
    const now = jest.spyOn(performance, 'now').mockReturnValue(performance.now());
    afterThisTest(() => now.mockRestore());
    const limits = { checkMs: 60_000, heartbeatMs: 600, silenceMs: 800 };
    const turn = waitFor(newLocks({ connectionString: network.url }, { limits }));
    await reaches(WAITERS, 1);
    const next = waitFor(newLocks());
    await reaches(WAITERS, 2);
    network.holdBack('requests');
    await holder.release();
    const lease = await turn;
    wayBack.holdBack('replies');
    await next;
    expect(lease.signal?.aborted).toBe(true);
  });

  test('rejects when the server is gone', async () => {
    const network = await startProxy(postgres);
    await take(newLocks());
    const turn = waitFor(newLocks({ connectionString: network.url }));
    await reaches(WAITERS, 1).finally(() => network.close());
    await expect(turn).rejects.toThrow(/ECONNRE|terminated/);
  });

  test.each([
    ['may open no second connection', 'ALTER ROLE %r CONNECTION LIMIT 1'],
    ["may not see the server's locks", 'REVOKE EXECUTE ON FUNCTION pg_lock_status FROM PUBLIC'],
  ])('by a role that %s polls', async (_name, restriction) => {
    const role = `${postgres.database}_${restriction.length}`;
    await admin.query(`CREATE ROLE ${role} LOGIN; ${restriction.replace('%r', role)}`);
    const holder = await take(newLocks());
    const { statements, Client } = recording();
    const provider = newLocks({ connectionString: postgres.url.replace('postgres@', `${role}@`), Client });
    const other = await take(provider, 'other');
    const turn = waitFor(provider);
    await eventually(() => statements.some((text) => text.includes('AS answer')));
    await holder.release();
    await (await turn).release();
    await provider.holderOf('other');
    await expect(other.confirm?.()).resolves.toBeUndefined();
  });
});

describe('a lease', () => {
  test('is confirmed by the server, and not once its backend has ended unnoticed', async () => {
    const network = await closedAfterTest(startProxy(postgres));
    const lease = await take(newLocks({ connectionString: network.url }));
    await lease.confirm?.();
    network.holdBack('replies');
    await admin.query(`SELECT pg_terminate_backend(pid, 5000) FROM ${LOCKS}`);
    expect(lease.signal?.aborted).toBe(false);
    const confirming = lease.confirm?.();
    network.letThrough();
    await expect(confirming).rejects.toMatchObject({ code: '57P01' });
  });

  test('that is copied, as a wrapping provider may do, still tells of its loss', async () => {
    const provider = newLocks();
    const wrapping = { tryAcquire: async (key: string) => ({ ...(await take(provider, key)) }) };
    const call = within(lock('key', { provider: wrapping }), () => provider.close());
    await expect(call).rejects.toThrow(LockLostError);
  });

  test('is found by the query in the docs, with its waiters', async () => {
    await take(newLocks(), 'report');
    void waitFor(newLocks({ application_name: 'shop' }), 'report');
    await reaches(WAITERS, 1);
    const page = readFileSync(join(root, 'docs', 'postgres-locks.md'), 'utf8');
    const { rows } = await admin.query(/SELECT granted[^`]+/.exec(page)?.[0] ?? '');
    const label = `${HOST}:${process.pid}`;
    expect(rows).toMatchObject([
      { granted: true, application_name: `locks@${label}`, process: label },
      { granted: false, application_name: 'shop', process: label },
    ]);
  });

  test('of another program is named by its backend', async () => {
    const [pid] = await column(`SELECT pg_backend_pid(), pg_advisory_lock(${REPORT_ID})`);
    afterThisTest(() => admin.query('SELECT pg_advisory_unlock_all()'));
    expect(await newLocks().holderOf('report')).toBe(`PostgreSQL backend ${String(pid)}`);
  });

  test('names a host whose name is SQL, or too long, in plain text', async () => {
    const hostname = jest.spyOn(os, 'hostname').mockReturnValue(`é'*/;\\${'x'.repeat(100)}`);
    afterThisTest(() => hostname.mockRestore());
    const provider = newLocks();
    await take(provider);
    expect(await provider.holderOf('key')).toBe(`______${'x'.repeat(42)}, process ${process.pid}`);
  });
});

describe('connections', () => {
  test('close() loses the locks, ends the waits and leaves nothing, and a later call connects again', async () => {
    await reaches(SESSIONS, 0);
    await take(newLocks({ application_name: 'rival' }), 'busy');
    const provider = newLocks({}, { limits: { lingerMs: 60_000 } });
    const leases = [await take(provider, 'tried'), await waitFor(provider, 'waited')];
    const turn = waitFor(provider, 'busy');
    await reaches(WAITERS, 1);
    await provider.close();
    await expect(turn).rejects.toThrow('gave no lease');
    expect(leases.map(({ signal }) => signal?.aborted)).toEqual([true, true]);
    await reaches(SESSIONS, 0);
    await take(provider, 'tried');
  });

  test('close() while it connects fails the call', async () => {
    const provider = newLocks();
    const attempt = provider.tryAcquire('key').catch((error: unknown) => error);
    await provider.close();
    expect(String(await attempt)).toContain('was closed');
  });

  test('a process that used a lock under fake timers ends', async () => {
    const { stdout } = await runScript(FIXTURE, { args: ['fake timers', postgres.url], timeoutMs: 15_000 });
    expect(stdout).toBe('ran\n');
  });

  test('three processes on one key all finish behind a PgBouncer with a pool of 3', async () => {
    const bouncer = await startPgBouncer(postgres, { default_pool_size: 3 });
    afterThisTest(() => bouncer.stop());
    const queries = new Pool({ connectionString: bouncer.url, query_timeout: 5000 });
    afterThisTest(() => queries.end());
    await admin.query('CREATE TABLE counter AS SELECT 0 AS n');
    await Promise.all(
      [1, 2, 3].map(async () => {
        const provider = newLocks({ connectionString: bouncer.url });
        for (let turn = 0; turn < 5; turn++) {
          const lease = await takeInTurn(provider);
          const { rows } = await queries.query<{ n: number }>('SELECT n, pg_sleep(0.01) FROM counter');
          await queries.query('UPDATE counter SET n = $1', [rows[0].n + 1]);
          await lease.release();
        }
      }),
    );
    expect(await column('SELECT n FROM counter')).toEqual([15]);
  });
});

describe('cost', () => {
  const keys = (length: number) => Array.from({ length }, (_, i) => `key ${i}`);
  const releaseAll = (leases: Lease[]) => Promise.all(leases.map((lease) => lease.release()));

  test('a turn on a busy key takes three statements', async () => {
    const { statements, Client } = recording();
    const limits = { lingerMs: 60_000, checkMs: 60_000, heartbeatMs: 60_000, silenceMs: 60_000 };
    const [first, second] = [newLocks({ Client }, { limits }), newLocks({ Client }, { limits })];
    let lease = await take(first);
    for (let turn = 0; turn < 6; turn++) {
      if (turn === 2) statements.length = 0;
      const next = takeInTurn(turn % 2 ? first : second);
      await reaches(WAITERS, 1);
      await lease.release();
      lease = await next;
    }
    expect(statements).toHaveLength(4 * 3);
  });

  test('calls that come while a distant server answers share the next statement', async () => {
    const { statements, Client } = recording(5);
    const provider = newLocks({ Client });
    const calls = keys(300).map(async (key, i) => {
      await sleep(i / 10);
      await (await take(provider, key)).release();
    });
    await Promise.all(calls);
    expect(statements.length).toBeLessThan(60);
  });

  test('3,000 keys take a few statements', async () => {
    const { statements, Client } = recording();
    const provider = newLocks({ Client }, { limits: { heartbeatMs: 60_000 } });
    const leases = await Promise.all(keys(3000).map((key) => take(provider, key)));
    expect(await count(LOCKS)).toBe(3000);
    await releaseAll(leases);
    expect(await count(LOCKS)).toBe(0);
    expect(statements.length).toBeLessThan(10);
  });

  test('under overload, releases and new callers overtake the backlog, and its oldest tries are refused', async () => {
    const later = performance.now() + 60_000;
    const now = jest.spyOn(performance, 'now');
    afterThisTest(() => now.mockRestore());
    const provider = newLocks();
    const holder = await take(provider, 'held');
    const backlog = keys(1500).map((key) => provider.tryAcquire(key).then(() => 'taken', String));
    now.mockReturnValue(later);
    const [newcomer] = await Promise.all([take(provider, 'new'), holder.release()]);
    now.mockRestore();
    const outcomes = await Promise.all(backlog);
    expect([outcomes[0], outcomes[1499]]).toEqual([expect.stringContaining('More keys'), 'taken']);
    await newcomer.confirm?.();
    await take(provider, 'key 0');
  });

  test('waiting on 200 keys takes maxConnections beside the shared one, and one statement a poll', async () => {
    await reaches(SESSIONS, 0);
    const rival = newLocks({ application_name: 'rival' });
    const held = await Promise.all(keys(200).map((key) => take(rival, key)));
    const { statements, Client } = recording();
    const provider = newLocks({ Client }, { maxConnections: 2 });
    const turns = keys(200).map((key) => waitFor(provider, key));
    await eventually(() => statements.length > 15);
    await reaches(WAITERS, 2);
    const polls = statements.filter((text) => text.includes('AS answer'));
    expect(new Set(polls.map((text) => text.split('AS answer').length - 1))).toEqual(new Set([198]));
    expect(await count(SESSIONS)).toBe(3);
    await releaseAll(held);
    await releaseAll(await Promise.all(turns));
  });
});

describe('a process that polls', () => {
  type Turn = (body: () => Promise<void>) => Promise<unknown>;

  function releasedProcess(url: string): Turn {
    const client = releasedClient(1, url);
    return async (body) => {
      const hold = await client.acquire('key');
      await body().finally(() => hold.release());
    };
  }

  function newProcess(url: string, maxConnections?: number): Turn {
    const provider = newLocks({ connectionString: url }, { maxConnections });
    return async (body) => {
      const lease = await takeInTurn(provider);
      await body().finally(() => lease.release());
    };
  }

  test.each([
    ['of format 1', 'three that queue', 'PostgreSQL', 3, releasedProcess],
    ['of format 1', 'one that never rests', 'PostgreSQL', 1, releasedProcess],
    ['of format 1', 'two that poll', 'PgBouncer', 2, releasedProcess],
    ['with no connection to spare', 'three that queue', 'PostgreSQL', 3, (url: string) => newProcess(url, 0)],
  ] as const)('%s takes turns with %s, on %s', async (_kind, _rivals, server, rivals, newPoller) => {
    const processes = [
      newPoller(urls[server]),
      ...Array.from({ length: rivals }, () => newProcess(urls[server])),
    ];
    const turns = processes.map(() => 0);
    const holders = { now: 0, most: 0 };
    let hasPollerHadTurn = false;
    const loops = processes.map(async (takeTurn, i) => {
      if (i === 0) await eventually(() => turns.slice(1).every((number) => number > 0));
      while (!hasPollerHadTurn || turns.some((number) => number < 4)) {
        await takeTurn(async () => {
          holders.most = Math.max(holders.most, ++holders.now);
          await sleep(20);
          holders.now--;
          if (i === 0 && !hasPollerHadTurn) turns.fill(0);
          hasPollerHadTurn ||= i === 0;
          turns[i]++;
        });
        // Asks again only when a rival has the key, so no turn comes from being there first.
        const rivalTurns = () => turns.slice(1).join();
        const before = rivalTurns();
        if (i === 0 && turns[0] < 4) await eventually(() => rivalTurns() !== before);
      }
    });
    await Promise.all(loops);
    expect(holders.most).toBe(1);
  });
});
