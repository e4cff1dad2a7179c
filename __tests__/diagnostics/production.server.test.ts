/** What docs/production.md tells an operator to run and to set. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { connect as connectSocket, createServer, type AddressInfo, type Socket } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { lock, within } from 'context-decorators';
import { drain } from 'context-decorators/diagnostics';
import { pgDriver, PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool, type PoolConfig } from 'pg';
import { createClient } from 'redis';
import { read } from '../docs/pages.js';
import { advisoryWaiters, attempt, holding, outcomeOf, redisWaiters } from '../locking/contract-tools.js';
import { gate } from '../support/gate.js';
import { bundle } from '../support/scripts.js';
import { afterThisFile, afterThisTest, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect } from '../support/servers-clients.js';
import { findProgram, HOST } from '../support/servers-process.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { eventually, startRedis, type RedisServer } from '../support/servers.js';

let redis: RedisServer;
let postgres: { url: string; port: number };
let admin: Pool;
const ignore = () => undefined;

beforeAll(async () => {
  [redis, postgres] = await Promise.all([shared(startRedis()), sharedDatabase('postgres')]);
  admin = new Pool({ connectionString: postgres.url });
  afterThisFile(() => admin.end());
  await admin.query('CREATE TABLE saved (name text); CREATE TABLE counter AS SELECT 0 AS n');
});

async function start(file: string, ...args: string[]) {
  const child = spawn(process.execPath, [await bundle(join(__dirname, file)), ...args]);
  const exit = once(child, 'exit').then(([code]: unknown[]) => code);
  afterThisTest(() => child.kill('SIGKILL') && exit);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    child,
    exit,
    errors: text(child.stderr),
    nextLine: async () => String((await lines.next()).value),
  };
}

function openPool(config: PoolConfig = {}) {
  const pool = new Pool({ connectionString: postgres.url, ...config }).on('error', ignore);
  afterThisTest(() => pool.end());
  return pool;
}

/** Runs the page's command that has `words`, in a shell, against this file's servers. Gives its lines. */
async function run(words: string, change = (command: string) => command) {
  const commands = read('docs/production.md').match(/^(redis-cli .*|psql -c "[^"]*")/gm) ?? [];
  const command = commands.find((each) => each.includes(words)) ?? 'false';
  const script = change(command)
    .replace(/^redis-cli/, () => `"$1" -h ${HOST} -p ${redis.port}`)
    .replace(/^psql/, () => '"$2" -XAt "$3"');
  const args = ['-c', script, 'sh', findProgram('redis-cli'), findProgram('psql'), postgres.url];
  return (await promisify(execFile)('sh', args)).stdout.trim().split('\n');
}

describe('a stuck request', () => {
  test.each(['ioredis', 'pg'] as const)(
    'a timeout names the process that holds the key: %s',
    async (client) => {
      const url = client === 'pg' ? postgres.url : redis.url;
      const holder = await start('../locking/contract-worker.ts', client, url, 'hold', '10000');
      await holder.nextLine();
      holder.child.stdin.write('\n');
      await holder.nextLine();
      const { provider } = await closedAfterTest(connect(client, url));
      let error: { heldBy?: string } | undefined;
      // The name is waited for only briefly, which a loaded machine may miss.
      await eventually(async () => {
        await within(lock('key', { provider, timeoutMs: 100 }), ignore).catch((thrown: unknown) => {
          error = thrown as typeof error;
        });
        return error?.heldBy;
      });
      expect(error).toMatchObject({ code: 'ERR_LOCK_TIMEOUT', key: 'key' });
      expect(error?.heldBy).toMatch(new RegExp(`^\\S+, process ${String(holder.child.pid)}$`));
      holder.child.stdin.end();
      expect([await holder.nextLine(), await holder.exit]).toEqual(['ran', 0]);
    },
  );

  test('redis-cli shows the key, its holder and its waiter, and takes it away', async () => {
    const open = async () => (await closedAfterTest(connect('ioredis', redis.url))).provider;
    const onKey = (command: string) => command.replace('lock:report', 'lock:key');
    const holder = await holding('key', { provider: await open() });
    const waiter = attempt('key', { provider: await open() });
    await eventually(() => redisWaiters(redis));

    expect(await run('--scan')).toEqual(['lock:key']);
    const lines = await run('GET', onKey);
    expect(lines).toEqual([expect.stringMatching(/^[\da-f-]{36}/), expect.stringContaining(hostname())]);
    expect(Number((await run('PTTL', onKey))[0])).toBeGreaterThan(0);
    expect(await run('DEL', onKey)).toEqual(['1']);
    expect([await waiter, await holder.finish()]).toEqual(['ran', 'LockLostError']);
  });

  test('psql shows the holder of a lock and its waiter, and takes it away', async () => {
    const open = () => closedAfterTest(new PostgresLocks(openPool()));
    const holder = await holding('report', { provider: await open() });
    const waiter = attempt('report', { provider: await open() });
    await eventually(() => advisoryWaiters(admin));

    const rows = (await run('pg_locks')).map((line) => line.split('|'));
    const row = (granted: string): unknown[] => {
      return ['-8908523020745054052', granted, expect.any(String), expect.stringMatching(`:${process.pid}$`)];
    };
    // The waiter that is next also holds the key's gate.
    expect(rows).toEqual([row('t'), row('f'), ['-8908523020745054051', 't', rows[1][2], rows[1][3]]]);
    await run('pg_terminate_backend', (command) => command.replace('12345', rows[0][2]));
    expect([await waiter, await holder.finish()]).toEqual(['ran', 'LockLostError']);
  });

  test('psql leads from a blocked statement to the idle transaction that has its row', async () => {
    const db = new Transactions(pgDriver(openPool()));
    const [hasRow, leave] = [gate(), gate()];
    const update = () => db.current().query('UPDATE counter SET n = 1');
    const stuck = outcomeOf(within(db.transaction(), () => update().then(() => (hasRow.open(), leave))));
    afterThisTest(leave.open);
    await hasRow;
    const blocked = within(db.transaction(), update);
    let rows: string[][] = [];
    await eventually(async () => {
      rows = (await run('pg_blocking_pids'))
        .map((line) => line.split('|'))
        .filter((row) => row[4]?.startsWith('UPDATE'));
      return rows.length === 2 && rows[1][1] !== '{}';
    });
    expect(rows.map((row) => row.slice(1, 3))).toEqual([
      ['{}', 'idle in transaction'],
      [`{${rows[0][0]}}`, 'active'],
    ]);
    await run('pg_terminate_backend', (command) => command.replace('12345', rows[0][0]));
    await blocked;
    leave.open();
    expect(await stuck).toBe('TransactionRolledBackError');
  });
});

describe('a connection that goes silent', () => {
  /** A network that can forget the connections that it has, without closing them. New ones work. */
  async function startRoute(target: { url: string; port: number }) {
    const sockets: Socket[] = [];
    const server = createServer((client) => {
      const upstream = connectSocket(target.port, HOST);
      sockets.push(client.on('error', ignore), upstream.on('error', ignore));
      client.pipe(upstream).pipe(client);
    });
    await once(server.listen(0, HOST), 'listening');
    afterThisTest(() => (server.close(), sockets.forEach((socket) => socket.destroy())));
    return {
      url: Object.assign(new URL(target.url), { port: (server.address() as AddressInfo).port }).href,
      forget: () => sockets.forEach((socket) => socket.unpipe().resume()),
    };
  }

  async function overIoRedis(options: { socketTimeout?: number; commandTimeout?: number }) {
    const route = await startRoute(redis);
    const client = new Redis(route.url, { ...options, retryStrategy: () => 10 }).on('error', ignore);
    afterThisTest(() => client.disconnect());
    await once(client, 'ready');
    return { route, provider: new RedisLocks(client, { prefix: `${Object.keys(options).join()}:` }) };
  }

  test("ioredis's socketTimeout reconnects, and a lock that was held is still good", async () => {
    const { route, provider } = await overIoRedis({ socketTimeout: 300 });
    const holder = await holding('held', { provider });
    route.forget();
    expect([await attempt('new', { provider }), await holder.finish()]).toEqual(['ran', 'ran']);
  });

  test("ioredis's commandTimeout doesn't", async () => {
    const { route, provider } = await overIoRedis({ commandTimeout: 300 });
    route.forget();
    const outcomes = [await attempt('first', { provider }), await attempt('second', { provider })];
    expect(outcomes).toEqual(['LockUnavailableError', 'LockUnavailableError']);
  });

  test("node-redis's socketTimeout reconnects only once calls stop coming", async () => {
    const route = await startRoute(redis);
    const socket = { socketTimeout: 500, reconnectStrategy: () => 10 };
    const client = await createClient({ url: route.url, pingInterval: 50, socket })
      .on('error', ignore)
      .connect();
    afterThisTest(() => client.destroy());
    const provider = new RedisLocks(client, { prefix: 'node-redis:' });
    route.forget();
    for (let key = 0; key < 30; key++) {
      expect(await attempt(String(key), { provider, timeoutMs: 25 })).toBe('LockUnavailableError');
    }
    await eventually(async () => (await attempt('later', { provider })) === 'ran');
  });

  test.each([
    ['a statement', 'SELECT 1', 'Error'],
    ['COMMIT', undefined, 'CommitUnknownError'],
  ])(
    "pg's query_timeout fails a transaction at %s, and the next gets a new connection",
    async (_, sql, outcome) => {
      const route = await startRoute(postgres);
      const db = new Transactions(
        pgDriver(openPool({ connectionString: route.url, query_timeout: 400, max: 1 })),
      );
      const silenced = within(db.transaction(), async () => (route.forget(), sql && db.current().query(sql)));
      expect(await outcomeOf(silenced)).toBe(outcome);
      expect(await within(db.transaction(), () => db.current().query('SELECT 1'))).toMatchObject({
        rowCount: 1,
      });
      expect((await drain({ timeoutMs: 0 })).transactions).toEqual([]);
    },
  );
});

describe('SIGTERM', () => {
  const startService = (key: string, timeoutMs: number) =>
    start('fixtures/service.ts', redis.url, postgres.url, key, String(timeoutMs));

  test('lets a request and a job commit and free their locks, and the process exits by itself', async () => {
    const { child, nextLine, exit } = await startService('job', 30_000);
    const answer = once(get({ host: HOST, port: await nextLine(), agent: false }), 'response');
    expect(await nextLine()).toBe('accepted');
    child.kill('SIGTERM');
    expect(await nextLine()).toBe('stopping');
    child.stdin.end('\n');

    expect([await text((await answer)[0] as IncomingMessage), await exit]).toEqual(['saved', 0]);
    expect((await admin.query('SELECT name FROM saved')).rows).toEqual([
      { name: 'request' },
      { name: 'job' },
    ]);
    expect(await redis.cli('exists', 'lock:job', 'lock:other')).toBe('0');
  });

  test('gives up on a job that hangs, and logs it in one line, whatever its key', async () => {
    const key = 'job %s\r\n"forged" \u001b[31m';
    const { child, nextLine, exit, errors } = await startService(key, 50);
    await nextLine();
    child.kill('SIGTERM');
    expect(await exit).toBe(1);
    const [, json] = /^Unfinished at shutdown: ([ -~]*)\n$/.exec(await errors) ?? [];
    expect(JSON.parse(json)).toMatchObject({
      locks: [{ key, heldBy: 'lock' }],
      transactions: [{ method: 'db.transaction' }],
    });
  });
});
