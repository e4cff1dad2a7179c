/** Permits, read locks, standbys and tokens on PostgreSQL. Each provider stands for a process. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { detached, fencingToken, lock, within, type Lease, type Share } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { Client, Pool, type PoolConfig } from 'pg';
import { ADVISORY_LOCKS, advisoryWaiters, blockEventLoop } from '../../locking/contract-tools.js';
import { root } from '../../support/scripts.js';
import { afterThisFile, afterThisTest, closedAfterTest } from '../../support/servers-cleanup.js';
import { startProxy } from '../../support/servers-proxy.js';
import { sharedDatabase, type SharedDatabase } from '../../support/servers-shared.js';
import { eventually } from '../../support/servers.js';

const READ: Share = { mode: 'read' };
const ONE: Share = { mode: 'limit', permits: 1 };

let postgres: SharedDatabase;
let admin: Pool;

beforeAll(async () => {
  postgres = await sharedDatabase('postgres');
  admin = new Pool({ connectionString: postgres.url });
  afterThisFile(() => admin.end());
});

async function heldLocks() {
  const sql = `SELECT classid::int8 << 32 | objid::int8 AS id, mode FROM ${ADVISORY_LOCKS} AND granted`;
  return (await admin.query<{ id: string; mode: string }>(sql)).rows;
}
const untilHeld = (count: number) => eventually(async () => (await heldLocks()).length === count);
const untilWaiting = (count: number) => eventually(async () => (await advisoryWaiters(admin)) === count);

beforeEach(() => untilHeld(0));

function newLocks(options: ConstructorParameters<typeof PostgresLocks>[1] = {}, config: PoolConfig = {}) {
  const provider = new PostgresLocks(new Pool({ connectionString: postgres.url, ...config }), options);
  afterThisTest(() => provider.close());
  return provider;
}

const take = async (provider: PostgresLocks, share?: Share, key = 'key') =>
  (await (share ? provider.tryAcquireShared(key, share) : provider.tryAcquire(key))) ??
  Promise.reject(new Error('busy'));

function waitFor(provider: PostgresLocks, share?: Share, key = 'key', isStandby = false) {
  const options = { signal: new AbortController().signal, isStandby };
  return (
    share ? provider.acquireShared(key, share, options) : provider.acquire(key, options)
  ) as Promise<Lease>;
}

test("a reader shares the key's lock, and a permit and a turn are locks beside the limit's id", async () => {
  const reader = await take(newLocks(), READ, 'report');
  expect(await heldLocks()).toEqual([{ id: '-8908523020745054052', mode: 'ShareLock' }]);
  await reader.release();

  await take(newLocks(), ONE, 'report');
  void waitFor(newLocks(), ONE, 'report');
  await untilHeld(2);
  const { rows } = await admin.query<{ id: string }>(
    String.raw`SELECT ('x' || left(encode(sha256('report\377'), 'hex'), 16))::bit(64)::bigint AS id`,
  );
  expect((await heldLocks()).map(({ id }) => Number(BigInt(id) ^ BigInt(rows[0].id))).sort()).toEqual([1, 2]);
  expect(await newLocks().holderOf('report', ONE)).toContain(`process ${process.pid}`);
});

test('a release lets in the readers at the front together, and stops at a writer', async () => {
  const writer = await take(newLocks());
  const waiters = [];
  for (const share of [READ, READ, undefined, READ]) {
    waiters.push(waitFor(newLocks(), share));
    await untilWaiting(waiters.length);
  }
  await writer.release();
  const readers = await Promise.all(waiters.slice(0, 2));
  await untilWaiting(2);
  for (const reader of readers) await reader.release();
  await (await waiters[2]).release();
  await waiters[3];
});

test("the page's SQL goes before later readers, even of a process that is reading", async () => {
  const page = readFileSync(join(root, 'docs', 'postgres-locks.md'), 'utf8');
  const [provider, own] = [newLocks(), new Client({ connectionString: postgres.url })];
  await own.connect();
  afterThisTest(() => own.end());
  const reader = await take(provider, READ, 'report');
  const writing = own.query(String(/SELECT pg_advisory_xact_lock[^`]+/.exec(page)?.[0]));
  await untilWaiting(1);
  await expect(take(provider, READ, 'report')).rejects.toThrow('busy');
  await reader.release();
  await writing;
  expect(await heldLocks()).toEqual([{ id: '-8908523020745054052', mode: 'ExclusiveLock' }]);
});

test('a waiter keeps its own number of permits after one with another number has given up', async () => {
  const [provider, atGate, caller] = [newLocks(), newLocks(), new AbortController()];
  await take(newLocks(), ONE);
  void waitFor(atGate, ONE);
  await untilHeld(2);
  const abandoned = provider.acquireShared('key', ONE, { signal: caller.signal });
  await untilWaiting(1);
  caller.abort(new Error('gave up'));
  await expect(abandoned).rejects.toThrow('gave up');

  const waiting = waitFor(provider, { mode: 'limit', permits: 2 });
  await atGate.close();
  expect(await waiting).toBeDefined();
}, 5000);

test('permits go to waiters in their order, and one connection serves any number of waits', async () => {
  const three: Share = { mode: 'limit', permits: 3 };
  const [holder, first] = [newLocks(), newLocks({ maxConnections: 1 })];
  const held = [await take(holder, three), await take(holder, three), await take(holder, three)];
  for (const lease of held.slice(0, 2)) {
    const waiting = waitFor(first, three);
    await untilHeld(4);
    const behind = newLocks();
    void waitFor(behind, three);
    await untilWaiting(1);
    await lease.release();
    await waiting;
    await behind.close();
    await untilHeld(3);
  }
});

test('permits that stand idle are given beside a slow waiter, but for a few that are left to it', async () => {
  const share: Share = { mode: 'limit', permits: 20 };
  const [provider, network] = [newLocks(), await closedAfterTest(startProxy(postgres))];
  const held = await Promise.all(Array.from({ length: 20 }, () => take(provider, share)));
  const slow = waitFor(newLocks({}, { connectionString: network.url }), share);
  await untilHeld(21);
  network.holdBack('requests');
  await Promise.all(held.map((lease) => lease.release()));
  let taken = 0;
  while (await provider.tryAcquireShared('key', share)) taken++;
  expect(taken).toBeGreaterThanOrEqual(11);
  expect(taken).toBeLessThanOrEqual(16);
  network.letThrough();
  await slow;
});

describe.each([
  ['queues', 1],
  ['polls', 0],
])('a waiter for a permit that %s', (_how, maxConnections) => {
  test('loses its turn once it goes silent', async () => {
    const network = await closedAfterTest(startProxy(postgres));
    const holder = await take(newLocks(), ONE);
    const silent = newLocks(
      { maxConnections, limits: { heartbeatMs: 50, silenceMs: 500 } },
      { connectionString: network.url },
    );
    const failure = waitFor(silent, ONE).catch(String);
    await untilHeld(2);
    network.holdBack('requests');
    expect(await failure).toContain("didn't answer");
    // The network also holds back the end of its connections, so only the server can take the turn away.
    await holder.release();
    await waitFor(newLocks(), ONE);
  });

  test('keeps the permit if it stalls right after its wait', async () => {
    const lease = await waitFor(
      newLocks({ maxConnections, limits: { heartbeatMs: 20, silenceMs: 500 } }),
      ONE,
    );
    blockEventLoop(700);
    await expect(lease.confirm?.()).resolves.toBeUndefined();
  });
});

test('a waiter that goes silent just after a long wait for its turn loses that too', async () => {
  const network = await closedAfterTest(startProxy(postgres));
  const [holder, ahead] = [await take(newLocks(), ONE), newLocks()];
  void waitFor(ahead, ONE);
  await untilHeld(2);
  const limits = { heartbeatMs: 1000, silenceMs: 500 };
  const failure = waitFor(newLocks({ limits }, { connectionString: network.url }), ONE).catch(String);
  await untilWaiting(1);
  await admin.query('SELECT pg_sleep(0.11)');
  await ahead.close();
  const confirmed = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND query ~ '^/.*SELECT 1'`;
  await eventually(async () => (await admin.query(confirmed)).rowCount === 1);
  network.holdBack('requests');
  expect(await failure).toContain("didn't answer");
  // The network also holds back the end of its connections, so only the server can take the turn away.
  await holder.release();
  await waitFor(newLocks(), ONE);
});

test('a process that polls for a permit gets one among processes that queue', async () => {
  let isServed = false;
  const loops = [newLocks(), newLocks(), newLocks()].map(async (provider) => {
    while (!isServed) {
      const lease = (await provider.tryAcquireShared('key', ONE)) ?? (await waitFor(provider, ONE));
      await admin.query('SELECT pg_sleep(0.02)');
      await lease.release();
    }
  });
  await untilWaiting(1);
  const lease = await waitFor(newLocks({ maxConnections: 0 }), ONE);
  isServed = true;
  await lease.release();
  await Promise.all(loops);
  expect(lease.token).toBeDefined();
});

test('standbys on many keys leave the waiting connections to other keys', async () => {
  const [holder, provider] = [newLocks(), newLocks({ maxConnections: 1 })];
  const keys = ['a', 'b', 'c', 'd'];
  const leaders = await Promise.all(keys.map((key) => take(holder, undefined, key)));
  const standbys = keys.map((key) => waitFor(provider, undefined, key, true));
  const held = await take(holder);
  const waiting = waitFor(provider);
  await untilWaiting(1);
  await held.release();
  await waiting;
  expect(await advisoryWaiters(admin)).toBe(0);
  await Promise.all([...leaders.map((lease) => lease.release()), ...standbys]);
});

test.each([READ.mode, ONE.mode])('1,000 holders (%s) take about ten times the SQL of 100', async (mode) => {
  let length = 0;
  class CountingClient extends Client {
    override query = ((config: { text: string }) => (
      (length += config.text.length),
      super.query(config)
    )) as never;
  }
  async function lengthFor(permits: number) {
    const providers = [newLocks({}, { Client: CountingClient }), newLocks({}, { Client: CountingClient })];
    const share: Share = mode === 'read' ? READ : { mode: 'limit', permits };
    length = 0;
    const leases = await Promise.all(
      Array.from({ length: permits }, (_, i) => take(providers[i % 2], share)),
    );
    await expect(take(providers[0], mode === 'read' ? undefined : share)).rejects.toThrow('busy');
    await Promise.all(leases.map((lease) => lease.release()));
    return length;
  }
  const few = await lengthFor(100);
  expect((await lengthFor(1000)) / few).toBeLessThan(14);
  await untilHeld(0);
});

test("the guide's fencing example writes for the latest holder, and refuses one that was overtaken", async () => {
  const page = readFileSync(join(root, 'docs', 'distributed-locks.md'), 'utf8');
  await admin.query(`${/CREATE TABLE reports.*/.exec(page)?.[0]}; INSERT INTO reports VALUES ('daily')`);
  const update = String(/UPDATE reports[^`]*/.exec(page)?.[0]);
  const write = async (body: string) => (await admin.query(update, [body, fencingToken('report')])).rowCount;
  const overtaken = newLocks();
  const counts: unknown[] = [];
  const call = within(lock('report', { provider: overtaken }), async () => {
    counts.push(await write('first'));
    await overtaken.close();
    counts.push(
      await detached(() => within(lock('report', { provider: newLocks() }), () => write('second'))),
    );
    counts.push(await write('late'));
  });
  await expect(call).rejects.toThrow('Lost');
  expect(counts).toEqual([1, 1, 0]);
});
