/** One replica with limits, read locks and a leader. It starts each job that a line of input names, and reports as JSON. */
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  abortOn,
  currentSignal,
  leader,
  limited,
  locked,
  within,
  type LockProvider,
} from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { Pool } from 'pg';
import { connect, type ClientName } from '../support/servers-clients.js';

export type Kind = 'permit' | 'read' | 'write';
export type Job = `hold ${Kind}` | `loop ${Kind}` | 'lead' | 'go on';

export interface Report {
  event: string;
  /** A call that succeeded. Times are on the machine's monotonic clock, which all processes share. */
  turn?: { kind: Kind; start: number; end: number };
}

const [client, url, databaseUrl, ttlMs] = process.argv.slice(2);
const input = createInterface(process.stdin);
const stop = new AbortController();
const report = (event: string, turn?: Report['turn']) => console.log(JSON.stringify({ event, turn }));
const now = () => Number(process.hrtime.bigint() / 1000n);
const pool = new Pool({ connectionString: databaseUrl });
const db = new Transactions(pgDriver(pool));
const options = { key: 'key', onReleaseError: () => report('unconfirmed') };

class Replica {
  constructor(readonly locks: LockProvider) {}

  @limited({ ...options, permits: 2, provider: ({ self }) => self.locks })
  async permit(body: () => Promise<unknown>) {
    await body();
  }

  @locked({ ...options, mode: 'read', provider: ({ self }) => self.locks })
  async read(body: () => Promise<unknown>) {
    await body();
  }

  @locked({ ...options, provider: ({ self }) => self.locks })
  async write(body: () => Promise<unknown>) {
    await body();
  }

  /** Each term writes a row, and commits it when it is told to go on. */
  @leader({ ...options, provider: ({ self }) => self.locks })
  async lead(): Promise<void> {
    const signal = currentSignal() as AbortSignal;
    await within(db.transaction(), async () => {
      await pool.query('INSERT INTO terms VALUES ($1)', [process.pid]);
      report('leading');
      await Promise.race([once(input, 'line'), stopped()]);
    });
    report('committed');
    if (!signal.aborted) await once(signal, 'abort');
  }
}

const stopped = () => (stop.signal.aborted ? Promise.resolve() : once(stop.signal, 'abort'));

async function call(replica: Replica, kind: Kind, body: () => Promise<unknown>) {
  const turn = { kind, start: 0, end: 0 };
  await replica[kind](async () => {
    turn.start = now();
    await body();
    turn.end = now();
  }).then(
    () => report('ran', turn),
    (error: unknown) => (report((error as Error).name), sleep(20)),
  );
}

async function run(replica: Replica, job: Job) {
  const [verb, kind] = job.split(' ') as [string, Kind];
  if (verb === 'lead') await within(abortOn(stop.signal), () => replica.lead());
  if (verb === 'hold') await call(replica, kind, () => (report('holding'), stopped()));
  while (verb === 'loop' && !stop.signal.aborted) await call(replica, kind, () => sleep(10));
}

async function main() {
  const connection = await connect(client as ClientName, url, { ttlMs: Number(ttlMs) });
  const jobs: Promise<void>[] = [];
  input.on('line', (job) => jobs.push(run(new Replica(connection.provider), job as Job)));
  report('ready');
  await once(input, 'close');
  stop.abort();
  await Promise.all(jobs);
  await Promise.all([connection.close(), pool.end()]);
}

void main();
