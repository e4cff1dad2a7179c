/** A client sends each key to several processes, and blindly again after any failure. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Semaphore, within } from 'context-decorators';
import { createIdempotencyTable } from 'context-decorators/idempotency';
import { Transactions } from 'context-decorators/transactions';
import type { MongoClient } from 'mongodb';
import { bundle } from '../support/scripts.js';
import { afterThisTest, closedAfterTest } from '../support/servers-cleanup.js';
import { startMongo } from '../support/servers-mongodb.js';
import { startMysql, startPostgres } from '../support/servers.js';
import { isFullRun, sized } from '../support/size.js';
import { COMMIT, startNetwork } from '../transactions/support/network.js';
import { onMongodb, onMysql, onPg } from './clients.server.js';
import type { Request } from './worker.server.js';

const KEYS = sized(60, 600);
const PROCESSES = 3;
const MAX_TRIES = 400;

interface Answer {
  receipt?: string;
  error?: string;
}

/** A process that is started again at the next request after it has died. */
function replica(script: string, url: string) {
  const pending = new Map<number, (answer: Answer) => void>();
  let child: ReturnType<typeof fork> | undefined;
  let lastId = 0;
  const start = () =>
    fork(script, [url], { execArgv: ['--max-old-space-size=256'] })
      .on('message', ({ id, ...answer }: Answer & { id: number }) => pending.get(id)?.(answer))
      .on('exit', (code, signal) => {
        child = undefined;
        for (const answer of pending.values()) answer({ error: signal ?? `exit ${String(code)}` });
      });
  afterThisTest(() => child?.kill('SIGKILL') && once(child, 'exit'));
  return (request: Omit<Request, 'id'>) => {
    const id = ++lastId;
    (child ??= start()).send({ id, ...request }, () => undefined);
    return new Promise<Answer>((resolve) => pending.set(id, resolve)).finally(() => pending.delete(id));
  };
}

type Sql = { query(sql: string): Promise<{ rows: { id: string }[] } | [{ id: string }[]]> };
const inSql = {
  create: (db: Transactions) =>
    (db.current() as Sql).query('CREATE TABLE notes (id varchar(191) PRIMARY KEY)'),
  async read(db: Transactions) {
    const result = await (db.current() as Sql).query('SELECT id FROM notes');
    return ('rows' in result ? result.rows : result[0]).map(({ id }) => id);
  },
};
const inMongodb = {
  create: (db: Transactions) => (db.current() as MongoClient).db().createCollection('notes'),
  read: (db: Transactions) =>
    (db.current() as MongoClient).db().collection<{ _id: string }>('notes').distinct('_id'),
};
const databases = [
  { name: 'PostgreSQL', start: startPostgres, connect: onPg, notes: inSql },
  { name: 'MySQL', start: startMysql, connect: onMysql, notes: inSql },
  { name: 'MongoDB', start: startMongo, connect: onMongodb, notes: inMongodb },
];

test.each(isFullRun ? databases : databases.slice(0, 1))(
  'on $name each key has one effect and one answer, whatever is cut, killed or restarted',
  async ({ name, start, connect, notes }) => {
    const server = await start();
    afterThisTest(() => server.stop());
    const withDatabase = async <R>(use: (db: Transactions) => Promise<R>) => {
      const client = connect(server.url);
      return use(new Transactions(client.driver)).finally(() => client.close());
    };
    await withDatabase((db) => Promise.all([notes.create(db), createIdempotencyTable(db)]));

    const counts: Record<string, number> = {};
    const count = (what: string) => (counts[what] = (counts[what] ?? 0) + 1);
    const network = await closedAfterTest(startNetwork(server));
    network.cutWhen((request) => {
      if (request.includes('notes'))
        return count('writes') % 11 === 0 ? (count('cut before COMMIT'), 'request') : undefined;
      if (!COMMIT.test(request)) return undefined;
      const turn = count('COMMITs') % 13;
      if (turn === 4) return (count('cut during COMMIT'), 'request');
      return turn === 9 ? (count('cut after COMMIT'), 'reply') : undefined;
    });
    const script = await bundle(join(__dirname, 'worker.server.ts'));
    const replicas = Array.from({ length: PROCESSES }, () => replica(script, network.url));

    async function sendUntilAnswered(key: string, first: number, diesInBody = false) {
      for (let tries = 0; tries < MAX_TRIES; tries++) {
        const request = { key, diesInBody: diesInBody && !counts[`killed at ${key}`] };
        const { receipt, error } = await replicas[(first + tries) % PROCESSES](request);
        count(error ?? 'answers');
        if (receipt) return receipt;
        if (request.diesInBody && error === 'SIGKILL') count(`killed at ${key}`);
        await sleep(Math.min(10 * tries, 250));
      }
      throw new Error(`${key} got no answer: ${JSON.stringify(counts)}`);
    }
    const clients = new Semaphore(8);
    const answers = await Promise.all(
      Array.from({ length: KEYS }, (_, index) =>
        within(clients.hold(), async () => {
          const key = `k${index}`;
          if (index === KEYS / 2) await server.restart();
          const alone = index % (KEYS / 3) === 10 ? [await sendUntilAnswered(key, index, true)] : [];
          const together = await Promise.all([0, 1].map((copy) => sendUntilAnswered(key, index + copy)));
          return [...alone, ...together, await sendUntilAnswered(key, index + 2)];
        }),
      ),
    );

    console.log(name, { keys: KEYS, ...counts });
    expect(answers.filter((ofKey) => new Set(ofKey).size > 1)).toEqual([]);
    expect((await withDatabase((db) => notes.read(db))).sort()).toEqual(
      answers.map(([receipt]) => receipt).sort(),
    );
    const faults = ['cut before COMMIT', 'cut during COMMIT', 'cut after COMMIT', 'SIGKILL'];
    expect(Object.keys(counts)).toEqual(expect.arrayContaining(faults));
    expect(Object.keys(counts).filter((what) => what.startsWith('exit'))).toEqual([]);
  },
  400_000,
);
