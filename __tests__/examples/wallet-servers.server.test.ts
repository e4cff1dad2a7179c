import { readFileSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import type { Snapshot } from 'context-decorators/diagnostics';
import { Pool } from 'pg';
import { afterThisFile, afterThisTest, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { eventually, startPostgres, startRedis, type RedisServer } from '../support/servers.js';
import { get, post } from './wallet-client.js';
import { BUILD_LIMIT_MS, copyProject, type Project } from './wallet-process.js';

let project: Project;
let admin: Pool;
let redis: RedisServer;
let DATABASE_URL: string;

beforeAll(async () => {
  project = copyProject();
  afterThisFile(() => project.remove());
  await project.build();
  DATABASE_URL = (await shared(startPostgres())).url;
  redis = await shared(startRedis());
  admin = new Pool({ connectionString: DATABASE_URL });
  afterThisFile(() => admin.end());
}, BUILD_LIMIT_MS);
beforeEach(() => admin.query('DROP SCHEMA public CASCADE; CREATE SCHEMA public'));

async function walletWithAccounts(settings = {}) {
  const wallet = await closedAfterTest(project.serve({ DATABASE_URL, ...settings }));
  // Before the wallet is closed, which would hide what it has left held.
  afterThisTest(async () => {
    const inTransaction = `SELECT pid FROM pg_stat_activity WHERE state LIKE 'idle in transaction%'`;
    await eventually(async () => (await admin.query(inTransaction)).rowCount === 0);
  });
  for (const id of ['a', 'b', 'c', 'd']) await post(wallet, 'accounts', { id, cents: 100 });
  return wallet;
}
const balances = async (wallet: { url: string }) =>
  ((await get(wallet, 'accounts')) as { cents: number }[]).map(({ cents }) => cents);

test('the demonstration runs on PostgreSQL and Redis, and again on what it left', async () => {
  for (let run = 0; run < 2; run++) {
    const { code, stdout } = await project.demo({ DATABASE_URL, REDIS_URL: redis.url });
    expect(stdout).toMatch(/with PostgreSQL and Redis locks.*180 applied, 20 refused.*Total after: 4000 /s);
    expect(code).toBe(0);
  }
  expect((await admin.query('SELECT count(*)::int FROM ledger')).rows).toEqual([{ count: 2 * 181 }]);
}, 120_000);

test('without its savepoint a refused transfer keeps its credit, and the demonstration exits 1', async () => {
  const file = join(project.folder, 'build/examples/wallet/transfers.js');
  const original = readFileSync(file, 'utf8');
  afterThisTest(() => writeFileSync(file, original));
  writeFileSync(file, original.replace(/^.*propagation: 'savepoint'.*$/m, ''));

  const { code, stdout } = await project.demo({ DATABASE_URL });
  expect([code, stdout]).toEqual([1, expect.stringMatching(/THE TOTAL IS OFF BY -?[1-9]\d*\.\n$/)]);
});

test('the database alone prevents overdrafts and duplicates when two processes share no locks', async () => {
  const wallets = await Promise.all([walletWithAccounts(), walletWithAccounts()]);
  const transfers = Array.from({ length: 40 }, (_, i) => ({ key: `k${i}`, from: 'a', to: 'b', cents: 10 }));
  const answers = await Promise.all(
    wallets.flatMap((wallet) => transfers.map((transfer) => post(wallet, 'transfers', transfer))),
  );

  const receipts = answers.map(({ status, id }) => ({ status, id }));
  expect(receipts.slice(0, 40)).toEqual(receipts.slice(40));
  expect([201, 422].map((wanted) => receipts.filter(({ status }) => status === wanted).length)).toEqual([
    20, 60,
  ]);
  expect(await balances(wallets[0])).toEqual([0, 200, 100, 100]);
});

test('two senders may use one key', async () => {
  const wallet = await walletWithAccounts({ REDIS_URL: redis.url });
  await Promise.all([
    post(wallet, 'transfers', { key: 'k', from: 'a', to: 'b', cents: 1 }),
    post(wallet, 'transfers', { key: 'k', from: 'c', to: 'd', cents: 2 }),
  ]);
  expect(await balances(wallet)).toEqual([99, 101, 98, 102]);
});

test('while Redis is down a transfer gets 503 and its error is logged, and afterwards its key is free', async () => {
  const wallet = await walletWithAccounts({ REDIS_URL: redis.url });
  const transfer = { key: 'k', from: 'a', to: 'b', cents: 1 };
  afterThisTest(() => redis.resume());
  redis.pause();
  expect(await post(wallet, 'transfers', transfer)).toMatchObject({
    status: 503,
    outcome: 'failed',
    code: 'ERR_LOCK_UNAVAILABLE',
  });
  redis.resume();

  expect(await post(wallet, 'transfers', transfer)).toMatchObject({
    status: 201,
    outcome: 'applied',
    replayed: false,
  });
  await wallet.stop('SIGTERM');
  expect(wallet.output()).toMatch(/ERROR \[Wallet\] LockUnavailableError: Transfers.send/);
});

test('a transfer whose audit entry cannot be written is still answered as applied', async () => {
  const wallet = await walletWithAccounts();
  await admin.query('DROP TABLE audit');

  expect(await post(wallet, 'transfers', { key: 'k', from: 'a', to: 'b', cents: 1 })).toMatchObject({
    status: 201,
  });
  await wallet.stop('SIGTERM');
  expect(wallet.output()).toMatch(/ERROR \[Audit\] Not recorded: .*"key":"k"/);
});

describe('while a transfer waits for a row', () => {
  const transfer = { key: 'k', from: 'a', to: 'b', cents: 1 };
  const activity = async (wallet: { url: string }) => (await get(wallet, 'activity')) as Snapshot;

  async function walletWithLockedRows() {
    const wallet = await walletWithAccounts({ REDIS_URL: redis.url });
    const blocker = await admin.connect();
    afterThisTest(() => blocker.release(true));
    await blocker.query('BEGIN; SELECT FROM accounts FOR UPDATE');
    const waiting = `SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock'`;
    return {
      wallet,
      blocked: () => eventually(async () => (await admin.query(waiting)).rowCount),
      unblock: () => blocker.query('ROLLBACK'),
    };
  }

  test('it is shown as the holder, and when its client disconnects it commits nothing', async () => {
    const { wallet, blocked, unblock } = await walletWithLockedRows();
    const client = request(`${wallet.url}/transfers`, {
      method: 'POST',
      headers: { 'content-type': 'application/json', 'idempotency-key': transfer.key },
    });
    client.on('error', () => undefined).end(JSON.stringify({ ...transfer, key: undefined }));
    await blocked();
    expect(await activity(wallet)).toMatchObject({
      locks: ['a', 'b'].map((key) => ({ key, heldBy: 'Transfers.send' })),
      transactions: [{ method: 'Transfers.send' }],
    });

    client.destroy();
    await eventually(async () => (await activity(wallet)).locks.length === 0);
    await unblock();
    expect(await post(wallet, 'transfers', transfer)).toMatchObject({ status: 201, replayed: false });
    expect(await balances(wallet)).toEqual([99, 101, 100, 100]);
  });

  test('SIGTERM lets it commit and write its audit entry, and a new transfer gets 503', async () => {
    const { wallet, blocked, unblock } = await walletWithLockedRows();
    const running = post(wallet, 'transfers', transfer);
    await blocked();
    const stopped = wallet.stop('SIGTERM');
    await eventually(async () => (await fetch(`${wallet.url}/accounts`)).status === 503);
    expect(await post(wallet, 'transfers', { ...transfer, key: 'late' })).toMatchObject({
      status: 503,
    });
    await unblock();

    expect([(await running).outcome, await stopped]).toEqual(['applied', 0]);
    expect((await admin.query(`SELECT outcome FROM audit WHERE action = 'transfer'`)).rows).toEqual([
      { outcome: 'applied' },
    ]);
  });
});
