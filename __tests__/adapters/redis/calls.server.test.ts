/** What locked calls get from the optional members of the provider. */
import { lock, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { Pool } from 'pg';
import { attempt, holding, isFree, outcomeOf } from '../../locking/contract-tools.js';
import { afterThisTest, shared } from '../../support/servers-cleanup.js';
import { sharedDatabase } from '../../support/servers-shared.js';
import { eventually, startRedis, type RedisServer } from '../../support/servers.js';
import { ONLY_WOKEN, openProvider, untilListening } from './tools.js';

let redis: RedisServer;
beforeAll(async () => {
  redis = await shared(startRedis());
});
beforeEach(() => redis.cli('flushall'));

const newProvider = () => openProvider('ioredis', redis.url, ONLY_WOKEN);

test('a transaction whose key was deleted is rolled back, before any renewal has noticed', async () => {
  const pool = new Pool({ connectionString: (await sharedDatabase('postgres')).url });
  afterThisTest(() => pool.end());
  await pool.query('CREATE TABLE entries (n int)');
  const db = new Transactions(pgDriver(pool));
  const call = within([lock('key', { provider: await newProvider() }), db.transaction()], async () => {
    await db.current().query('INSERT INTO entries VALUES (1)');
    await redis.cli('del', 'lock:key');
  });
  expect([await outcomeOf(call), (await pool.query('TABLE entries')).rows]).toEqual(['LockLostError', []]);
});

test("a timeout names the holder's process", async () => {
  await holding('key', { provider: await newProvider() });
  const options = { provider: await newProvider(), timeoutMs: 20 };
  // The holder is left out of an error if Redis is slow to name it.
  await eventually(async () => {
    const error = await within(lock('key', options), async () => ({})).catch((thrown: unknown) => thrown);
    return (error as { heldBy?: string }).heldBy?.endsWith(`, process ${process.pid}`);
  });
});

test('under minHoldMs the call returns, and Redis keeps the key for the rest of the time', async () => {
  expect(await attempt('key', { provider: await newProvider(), minHoldMs: 60_000 })).toBe('ran');
  const ttlMs = Number(await redis.cli('pttl', 'lock:key'));
  expect([ttlMs > 30_000, ttlMs <= 60_000]).toEqual([true, true]);
  expect(await isFree('key', await newProvider())).toBe(false);
});

test('a waiter gets the key when a minHoldMs ends, without waiting for its next check', async () => {
  const holder = await holding('key', { provider: await newProvider(), minHoldMs: 500 });
  const waiter = attempt('key', { provider: await newProvider() });
  await untilListening(redis, 1);
  expect([await holder.finish(), await waiter]).toEqual(['ran', 'ran']);
});

test('a process whose callers keep timing out keeps its place in the queue', async () => {
  const holder = await holding('key', { provider: await newProvider() });
  const [overloaded, other] = [await newProvider(), await newProvider()];
  const order: string[] = [];
  const call = (name: string, options: Parameters<typeof lock>[1]) =>
    outcomeOf(within(lock('key', options), async () => order.push(name)));

  const first = call('first', { provider: overloaded, timeoutMs: 300 });
  const calls = [call('overloaded', { provider: overloaded })];
  await untilListening(redis, 1);
  calls.push(call('other', { provider: other }));
  await untilListening(redis, 2);
  calls.push(...Array.from({ length: 20 }, () => call('overloaded', { provider: overloaded })));
  expect(await first).toBe('LockTimeoutError');
  await holder.finish();
  await Promise.all(calls);
  expect([order.slice(0, 3), order.length]).toEqual([['overloaded', 'other', 'overloaded'], 22]);
});
