import { createRequire } from 'node:module';
import { lock, within } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { Client, Pool, type PoolConfig } from 'pg';
import { attempt, blockEventLoop, holding, isFree, outcomeOf } from '../../locking/contract-tools.js';
import { flush } from '../../support/gate.js';
import { afterThisFile, afterThisTest, closedAfterTest, shared } from '../../support/servers-cleanup.js';
import { startProxy } from '../../support/servers-proxy.js';
import { eventually, startPostgres, type PostgresServer } from '../../support/servers.js';

let postgres: PostgresServer;
let admin: Pool;

beforeAll(async () => {
  postgres = await shared(startPostgres({ autovacuum: 'off' }));
  admin = new Pool({ connectionString: postgres.url, max: 1, idleTimeoutMillis: 0 }).on(
    'error',
    () => undefined,
  );
  afterThisFile(() => admin.end());
});

const valueOf = async (sql: string, ...values: unknown[]) =>
  (await admin.query<unknown[]>({ text: sql, values, rowMode: 'array' })).rows[0][0];
const LOCKS = `pg_locks WHERE locktype = 'advisory'`;
const SESSIONS = `pg_stat_activity WHERE application_name = 'shop'`;
const count = (rows: string) => valueOf(`SELECT count(*)::int FROM ${rows}`);

beforeEach(() => eventually(async () => (await count(SESSIONS)) === 0));

const IMPATIENT = { silenceMs: 600, heartbeatMs: 50 };

function newLocks(config: PoolConfig = {}, limits = {}) {
  const pool = new Pool({ connectionString: postgres.url, application_name: 'shop', ...config });
  afterThisTest(() => pool.end());
  const provider = new PostgresLocks(pool, { limits: { lingerMs: 50, ...limits } });
  afterThisTest(() => provider.close());
  return { pool, provider };
}

async function behindProxy(limits = {}) {
  const network = await closedAfterTest(startProxy(postgres));
  return { network, ...newLocks({ connectionString: network.url }, limits) };
}

describe('the stored format', () => {
  const ID_IN_SQL = `('x' || left(encode(sha256(convert_to($1, 'UTF8')), 'hex'), 16))::bit(64)::bigint`;

  test.each([
    ['', '-2039914840885289964'],
    ['report', '-8908523020745054052'],
    ['account:7', '-1024231663451511778'],
    ['ключ 🔑', '-3836600963690129900'],
  ])('the key %p is the advisory lock %s, in SQL too', async (key, id) => {
    const { provider } = newLocks();
    const holder = await holding(key, { provider });
    const held = await admin.query(
      `SELECT classid::bigint << 32 | objid::bigint AS id, objsubid, mode FROM ${LOCKS}`,
    );
    expect(held.rows).toEqual([{ id, objsubid: 1, mode: 'ExclusiveLock' }]);
    expect(await holder.finish()).toBe('ran');

    expect(await valueOf(`SELECT ${ID_IN_SQL}`, key)).toBe(id);
    await valueOf(`SELECT pg_advisory_lock(${ID_IN_SQL})`, key);
    expect(await isFree(key, provider)).toBe(false);
    await valueOf('SELECT pg_advisory_unlock_all()');
  });

  test('two keys with one id exclude each other, though they share a session', async () => {
    const { provider } = newLocks();
    const holder = await holding('\ud800', { provider });
    expect([await isFree('\ud801', provider), await holder.finish()]).toEqual([false, 'ran']);
  });
});

describe('the lock connection', () => {
  test('serves more holders at once than the pool has connections, and leaves the pool to them', async () => {
    const { pool, provider } = newLocks({ max: 1 });
    const keys = Array.from({ length: 50 }, (_, i) => `key ${i}`);
    const holders = await Promise.all(keys.map((key) => holding(key, { provider })));
    expect([await count(LOCKS), await count(SESSIONS), pool.totalCount]).toEqual([50, 1, 0]);
    const queued = keys.map((key) =>
      within(lock(key, { provider }), async () => (await pool.query('SELECT 1')).rowCount),
    );
    await Promise.all(holders.map((holder) => holder.finish()));
    expect(await Promise.all(queued)).toEqual(Array(50).fill(1));
  });

  test('closes when idle, and opens again', async () => {
    const { provider } = newLocks();
    for (let round = 0; round < 2; round++) {
      const holder = await holding('key', { provider });
      expect([await count(SESSIONS), await holder.finish()]).toEqual([1, 'ran']);
      await eventually(async () => (await count(SESSIONS)) === 0);
    }
  });

  test('holds back neither VACUUM nor a concurrent index, whatever the default isolation', async () => {
    await admin.query('CREATE TABLE churn AS SELECT generate_series(1, 1000) AS n');
    const { provider } = newLocks({ options: '-c default_transaction_isolation=serializable' });
    const holder = await holding('key', { provider });
    await admin.query('DELETE FROM churn');
    await admin.query('VACUUM churn');
    expect(await valueOf(`SELECT pg_relation_size('churn')`)).toBe('0');
    await admin.query('CREATE INDEX CONCURRENTLY ON churn (n)');
    expect(await holder.finish()).toBe('ran');
  });

  test("outlasts the server's limits on idle sessions and on transactions", async () => {
    const { rows } = await admin.query<{ name: string }>(
      `SELECT name FROM pg_settings WHERE name ~ '^(idle_.*session|transaction)_timeout$'`,
    );
    const { provider } = newLocks({ options: rows.map(({ name }) => `-c ${name}=300`).join(' ') });
    const holder = await holding('key', { provider });
    expect(await attempt('key', { provider: newLocks().provider, timeoutMs: 700 })).toBe('LockTimeoutError');
    expect(await holder.finish()).toBe('ran');
  });

  test('asks the server to probe it, so that the locks of a host that has vanished are freed', async () => {
    const opened: Client[] = [];
    class WatchedClient extends Client {
      constructor(config?: PoolConfig) {
        super(config);
        opened.push(this);
      }
    }
    const holder = await holding('key', { provider: newLocks({ Client: WatchedClient }).provider });
    const { rows } = await opened[0].query({
      text: `SELECT name, setting FROM pg_settings WHERE name LIKE 'tcp_%' ORDER BY name`,
      rowMode: 'array',
    });
    expect(rows).toEqual([
      ['tcp_keepalives_count', '4'],
      ['tcp_keepalives_idle', '10'],
      ['tcp_keepalives_interval', '5'],
      ['tcp_user_timeout', '30000'],
    ]);
    await holder.finish();
  });

  test("works under the pool's own type parsers", async () => {
    const types = { getTypeParser: () => (text: string) => text };
    const holder = await holding('key', { provider: newLocks({ types }).provider });
    expect([await isFree('key', newLocks({ types }).provider), await holder.finish()]).toEqual([
      false,
      'ran',
    ]);
  });
});

describe('faults', () => {
  test('a terminated backend loses every lock on it, and the next call gets a new one', async () => {
    const { provider } = newLocks();
    const [a, b] = [await holding('a', { provider }), await holding('b', { provider })];
    await valueOf(`SELECT pg_terminate_backend(pid) FROM ${SESSIONS}`);
    expect([await a.lost(), await b.lost()]).toMatchObject([
      { name: 'LockLostError', cause: { code: '57P01' } },
      { name: 'LockLostError' },
    ]);
    const next = await holding('c', { provider });
    expect([await a.finish(), await b.finish()]).toEqual(['LockLostError', 'LockLostError']);
    expect([await count(LOCKS), await next.finish()]).toEqual([1, 'ran']);
  });

  test('a holder whose network goes silent gives up its lease', async () => {
    const { network, provider } = await behindProxy(IMPATIENT);
    const holder = await holding('key', { provider });
    network.holdBack('requests');
    expect(String((await holder.lost()).cause)).toContain("PostgreSQL didn't answer");
    expect(await holder.finish()).toBe('LockLostError');
    network.letThrough();
    expect(await attempt('key', { provider })).toBe('ran');
  });

  test('an acquire that succeeds after its waiter gave up is released', async () => {
    const { network, provider } = await behindProxy();
    const keepsSessionOpen = await holding('other', { provider });
    network.holdBack('replies');
    expect(await attempt('key', { provider, timeoutMs: 200 })).toBe('LockUnavailableError');
    await eventually(async () => (await count(LOCKS)) === 2);
    network.letThrough();
    await eventually(async () => (await count(LOCKS)) === 1);
    expect(await keepsSessionOpen.finish()).toBe('ran');
  });

  test("a key isn't busy just because an earlier caller's acquire is still unanswered", async () => {
    const { network, provider } = await behindProxy();
    network.holdBack('replies');
    const outcomes = [];
    for (const ifBusy of ['wait', 'throw', 'wait'] as const) {
      outcomes.push(await attempt('key', { provider, ifBusy, timeoutMs: 200 }));
    }
    expect(outcomes).toEqual(Array(3).fill('LockUnavailableError'));
  });

  test('an event loop blocked while PostgreSQL answers costs no lock', async () => {
    const { provider } = newLocks({}, { silenceMs: 600 });
    const holder = await holding('key', { provider });
    await flush();
    const inFlight = attempt('other', { provider, timeoutMs: 30_000 });
    // Lets the statement go out, but not its answer come in.
    for (let turn = 0; turn < 10; turn++) await Promise.resolve();
    blockEventLoop(650);
    expect([await inFlight, await holder.finish()]).toEqual(['ran', 'ran']);
  });

  test.each([
    ['the newest pg', Client],
    ['the oldest pg', (createRequire(__filename)('pg-oldest') as { Client: typeof Client }).Client],
  ])("the pool's query_timeout costs no lock, on %s", async (_name, PoolsClient) => {
    const { network } = await behindProxy();
    const { provider } = newLocks({ connectionString: network.url, query_timeout: 50, Client: PoolsClient });
    const holder = await holding('key', { provider });
    network.holdBack('replies');
    expect(await attempt('other', { provider, timeoutMs: 300 })).toBe('LockUnavailableError');
    network.letThrough();
    expect(await holder.finish()).toBe('ran');
  });

  test('a release that gets no answer goes to onReleaseError, and the result stands', async () => {
    const { network, provider } = await behindProxy({ silenceMs: 600 });
    const onReleaseError = jest.fn();
    const holder = await holding('key', { provider, onReleaseError });
    network.holdBack('requests');
    expect(await holder.finish()).toBe('ran');
    expect(String(onReleaseError.mock.calls)).toContain("PostgreSQL didn't answer");
    network.letThrough();
  });

  test('a refused login is LockUnavailableError, with the reason as its cause', async () => {
    const { provider } = newLocks({ connectionString: postgres.url.replace('postgres@', 'stranger@') });
    await expect(holding('key', { provider })).rejects.toMatchObject({
      name: 'LockUnavailableError',
      cause: { code: '28000' },
    });
  });

  test('a crash loses the lock, a server that is down is unavailable, and one that is back serves again, with a higher token', async () => {
    const { provider } = newLocks();
    const holder = await holding('key', { provider });
    await postgres.kill();
    expect([(await holder.lost()).name, await holder.finish()]).toEqual(['LockLostError', 'LockLostError']);
    expect(await outcomeOf(isFree('key', provider))).toBe('LockUnavailableError');
    await postgres.restart();
    const next = await holding('key', { provider });
    expect(next.token).toBeGreaterThan(holder.token);
    expect(await next.finish()).toBe('ran');
  });
});
