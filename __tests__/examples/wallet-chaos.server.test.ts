import { setTimeout as sleep } from 'node:timers/promises';
import { Semaphore, within } from 'context-decorators';
import { Pool } from 'pg';
import { afterThisFile, shared } from '../support/servers-cleanup.js';
import { eventually, startPostgres, startRedis, type RedisServer } from '../support/servers.js';
import { sized } from '../support/size.js';
import { post, type Answer } from './wallet-client.js';
import {
  ABSENT_STANDBY,
  CREATE_STOPS,
  terminateAll,
  terminateStopped,
  whileStopped,
  type Point,
} from './wallet-faults.js';
import { copyProject, type Wallet } from './wallet-process.js';

const TRANSFERS = sized(400, 2000);
/** Requests that are kept back for each stop, so that one is sure to reach it however fast the rest go. */
const WAVE = 40;
const STOPS = 5;
const ACCOUNTS = 40;
const OPENING_CENTS = 500;
const MAX_TRIES = 100;
const NAMES = ['left', 'right'];

const transfers = Array.from({ length: TRANSFERS }, (_, i) => {
  const from = (i * 7 + Math.floor(i / ACCOUNTS)) % ACCOUNTS;
  const to = (from + 1 + (i % (ACCOUNTS - 3))) % ACCOUNTS;
  const key = `${i % 19 === 0 ? 'twice' : 'once'}${i}`;
  return { key, from: `a${from}`, to: `a${to}`, cents: 1 + ((i * 37) % 300) };
});
type Transfer = (typeof transfers)[number];
const isSentOnce = (key: string) => key.startsWith('once');

/** Both processes get half of the transfers. Those sent twice go to both at the same time. */
const requests = transfers.flatMap((transfer, i) =>
  (isSentOnce(transfer.key) ? [i] : [i, i + 1]).map((n) => ({
    transfer,
    process: n % 2,
    answers: [] as Answer[],
  })),
);
const unsent = [...requests];
const load: Promise<unknown>[] = [];

let admin: Pool;
let redis: RedisServer;
let wallets: Wallet[];
let killed: Wallet;
let terminated = 0;
let settled = 0;
let ledgerAfterFaults: string[];
let retries: Answer[];

const rowsOf = async <Row extends object>(sql: string) => (await admin.query<Row>(sql)).rows;
const ledger = () =>
  rowsOf<Transfer>('SELECT key, sender AS from, recipient AS to, cents::int FROM ledger ORDER BY key');
const keysAnswered = (matches: (answer: Answer) => boolean) =>
  requests.filter(({ answers }) => answers.some(matches)).map(({ transfer }) => transfer.key);
const inLedger = (key: string) => ledgerAfterFaults.includes(key);
const isFinal = ({ outcome }: Answer) => outcome === 'applied' || outcome === 'refused';

/** Sends again at once what changed nothing. An unknown outcome is left, so that the ledger can be inspected. */
async function send(wallet: Wallet, transfer: Transfer, answers: Answer[] = []) {
  for (;;) {
    const answer = await post(wallet, 'transfers', transfer).catch((): Answer => ({
      outcome: 'unknown',
      code: 'NO_ANSWER',
    }));
    if (answers.push(answer) === MAX_TRIES || answer.outcome !== 'failed') return answer;
    await sleep(20);
  }
}

function sendNext(count: number) {
  for (const { transfer, process, answers } of unsent.splice(0, count)) {
    load.push(send(wallets[process], transfer, answers).then(() => settled++));
  }
}

/** Waits until that share of the requests that were sent has settled. */
function progress(share: number) {
  return eventually(() => (checkAlive(), settled >= share * load.length), 240_000);
}

function atStop(name: string, point: Point, fault: () => Promise<unknown>) {
  return whileStopped(admin, { name, point, startTransfers: () => sendNext(WAVE) }, fault);
}

/** A wallet that has died also stops answering and never reconnects, which would hide the cause. */
function checkAlive() {
  const dead = wallets.find((wallet) => !wallet.isRunning());
  if (dead) throw new Error(`A wallet died:\n${dead.output().slice(-4000)}`);
}

async function restartRedis() {
  await redis.restart();
  await eventually(async () => {
    checkAlive();
    // By name, since a wallet may have several connections.
    const clients = await redis.cli('client', 'list');
    return NAMES.every((name) => clients.includes(` name=${name} `));
  });
}

async function injectFaults() {
  for (const [share, name, point] of [
    [0.05, 'left', 'before_commit'],
    [0.1, 'right', 'in_commit'],
    [0.15, 'left', 'after_commit'],
  ] as const) {
    await progress(share);
    await atStop(name, point, () => terminateStopped(admin, name));
    terminated += await terminateAll(admin, NAMES);
  }
  await progress(0.3);
  await atStop('right', 'in_commit', restartRedis);
  for (const share of [0.4, 0.45, 0.5]) {
    await progress(share);
    terminated += await terminateAll(admin, NAMES);
  }
  await progress(0.65);
  await atStop('left', 'in_commit', () => wallets[0].stop('SIGKILL'));
}

beforeAll(async () => {
  const project = copyProject();
  afterThisFile(() => project.remove());
  await project.build();
  const postgres = await shared(startPostgres(ABSENT_STANDBY));
  redis = await shared(startRedis());
  admin = new Pool({ connectionString: postgres.url, max: 2 });
  afterThisFile(() => admin.end());
  const start = async (name: string) => {
    const REDIS_URL = `${redis.url}?connectionName=${name}`;
    const wallet = await project.serve({ DATABASE_URL: postgres.url, REDIS_URL, PGAPPNAME: name });
    afterThisFile(() => wallet.close());
    return wallet;
  };
  wallets = await Promise.all(NAMES.map(start));
  await admin.query(CREATE_STOPS);
  for (let i = 0; i < ACCOUNTS; i++)
    await post(wallets[0], 'accounts', { id: `a${i}`, cents: OPENING_CENTS });

  sendNext(requests.length - STOPS * WAVE);
  await injectFaults();
  await Promise.all(load);
  killed = wallets[0];
  wallets[0] = await start(NAMES[0]);
  ledgerAfterFaults = (await ledger()).map(({ key }) => key);

  const clients = new Semaphore(16);
  retries = await Promise.all(
    transfers.map((transfer, i) => within(clients.hold(), () => send(wallets[(i + 1) % 2], transfer))),
  );
  printCounts();
}, 600_000);

function printCounts() {
  const counts: Record<string, number> = {};
  for (const { transfer, answers } of requests) {
    for (const { outcome = 'other', code = '' } of answers) {
      const kept = outcome === 'unknown' && inLedger(transfer.key) ? '(in the ledger)' : '';
      const label = [outcome, code, kept].filter(Boolean).join(' ');
      counts[label] = (counts[label] ?? 0) + 1;
    }
  }
  console.log({ requests: requests.length, terminated, ...counts });
}

describe('each fault hit', () => {
  const unknownBy = (code: string) =>
    keysAnswered((answer) => answer.outcome === 'unknown' && answer.code === code).filter(isSentOnce);

  test('a backend ended before COMMIT is answered as failed', () => {
    expect(terminated).toBeGreaterThan(0);
    expect(keysAnswered(({ status, code }) => status === 503 && code === '57P01')).not.toEqual([]);
  });

  test('one ended in COMMIT is answered as unknown, whether it had committed or not', () => {
    expect(new Set(unknownBy('ERR_COMMIT_UNKNOWN').map(inLedger))).toEqual(new Set([true, false]));
  });

  test('a transfer that committed while Redis lost its locks is answered as unknown', () => {
    expect(unknownBy('ERR_LOCK_LOST').some(inLedger)).toBe(true);
  });

  test('the killed process left a committed transfer without an answer', async () => {
    expect(await killed.stop('SIGKILL')).toBe('SIGKILL');
    expect(unknownBy('NO_ANSWER').some(inLedger)).toBe(true);
  });
});

describe('after the faults', () => {
  test('each request ended as applied, refused or unknown, under its status', () => {
    const endings = requests.map(({ answers }) => answers[answers.length - 1]);
    expect(new Set(endings.map(({ status = 'no', outcome }) => `${status} ${String(outcome)}`))).toEqual(
      new Set(['201 applied', '422 refused', '500 unknown', 'no unknown']),
    );
  });

  test('each acknowledged transfer is in the ledger once, and no refused one is', () => {
    expect(new Set(ledgerAfterFaults).size).toBe(ledgerAfterFaults.length);
    expect(keysAnswered(({ outcome }) => outcome === 'applied').filter((key) => !inLedger(key))).toEqual([]);
    expect(keysAnswered(({ outcome }) => outcome === 'refused').filter(inLedger)).toEqual([]);
  });

  test('a request that was answered as failed had changed nothing', () => {
    const alone = requests.filter(({ transfer }) => isSentOnce(transfer.key));
    expect(alone.filter(({ answers }) => answers.some(({ replayed }) => replayed))).toEqual([]);
  });

  test('two copies that were sent at once got the same receipt', () => {
    const receipts = requests.flatMap(({ transfer, answers }) =>
      answers.filter(isFinal).map(({ id }) => ({ key: transfer.key, id })),
    );
    const keyCount = new Set(receipts.map(({ key }) => key)).size;
    expect(new Set(receipts.map(({ id }) => id)).size).toBe(keyCount);
    expect(receipts.length).toBeGreaterThan(keyCount);
  });
});

describe('after every transfer was sent again', () => {
  test('each has a final answer, and those that had one got the same', () => {
    expect(retries.filter((answer) => !isFinal(answer))).toEqual([]);
    for (const { transfer, answers } of requests) {
      const final = answers.find(isFinal);
      if (final) expect(retries[transfers.indexOf(transfer)]).toEqual({ ...final, replayed: true });
    }
  });

  test('an unknown one was replayed if it had committed, and done now if not', () => {
    const applied = transfers.flatMap(({ key }, i) => (retries[i].outcome === 'applied' ? [{ key, i }] : []));
    expect(applied.filter(({ key, i }) => retries[i].replayed !== inLedger(key))).toEqual([]);
  });

  test('a key with a different transfer is refused', async () => {
    const reused = transfers.slice(0, 50).map((transfer) => ({ ...transfer, cents: transfer.cents + 1 }));
    const answers = await Promise.all(reused.map((transfer, i) => send(wallets[i % 2], transfer)));
    expect(new Set(answers.map(({ code }) => code))).toEqual(new Set(['ERR_IDEMPOTENCY_MISMATCH']));
  });

  test('the ledger has exactly the applied transfers', async () => {
    const applied = transfers.filter((_, i) => retries[i].outcome === 'applied');
    expect(await ledger()).toEqual(applied.sort((a, b) => (a.key < b.key ? -1 : 1)));
  });

  test('the total is unchanged, and every balance agrees with the ledger', async () => {
    const accounts = await rowsOf<{ id: string; cents: number }>('SELECT id, cents::int FROM accounts');
    const entries = await ledger();
    const sum = (rows: { cents: number }[]) => rows.reduce((total, { cents }) => total + cents, 0);
    const byLedger = (id: string) =>
      OPENING_CENTS +
      sum(entries.filter(({ to }) => to === id)) -
      sum(entries.filter(({ from }) => from === id));

    expect(sum(accounts)).toBe(ACCOUNTS * OPENING_CENTS);
    expect(accounts).toEqual(accounts.map(({ id }) => ({ id, cents: byLedger(id) })));
  });

  test('no connection is in a transaction, and no lock is held', async () => {
    const inTransaction = `SELECT query FROM pg_stat_activity
      WHERE backend_type = 'client backend' AND xact_start IS NOT NULL AND pid <> pg_backend_pid()`;
    expect(await rowsOf(inTransaction)).toEqual([]);
    expect(await redis.cli('keys', '*')).toBe('');
  });

  test('no process met an uncaught error, and both close their pools and exit 0', async () => {
    expect(await Promise.all(wallets.map((wallet) => wallet.stop('SIGTERM')))).toEqual([0, 0]);
    // Node ends its report of an uncaught error with this line.
    expect([killed, ...wallets].filter((wallet) => /^Node\.js v\d/m.test(wallet.output()))).toEqual([]);
  });
});
