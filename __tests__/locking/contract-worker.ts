/** One replica. It connects, says 'ready', does its job at the first line of input, and reports line by line. */
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  currentSignal,
  fencingToken,
  lock,
  locked,
  within,
  type Lease,
  type LockProvider,
} from 'context-decorators';
import { connect, type ClientName, type Connection } from '../support/servers-clients.js';
import { sized } from '../support/size.js';

const INCREMENTS = sized(30, 250);
const [client, url, job, ttlMs] = process.argv.slice(2);
const input = createInterface(process.stdin);
let hasBeenStopped = false;
const stopped = once(input, 'close').then(() => (hasBeenStopped = true));

class Replica {
  constructor(readonly connection: Connection) {}

  async increment() {
    await this.connection.write((await this.connection.read()) + 1);
  }

  @locked({ key: 'counter', provider: ({ self }) => self.connection.provider, timeoutMs: 170_000 })
  async lockedIncrement() {
    await this.increment();
  }

  @locked({ key: 'key', provider: ({ self }) => self.connection.provider, timeoutMs: 50_000 })
  async work(ms: number) {
    await sleep(ms);
  }

  async keepQueueFull() {
    await this.work(0);
    const loops = Array.from({ length: 4 }, async () => {
      while (!hasBeenStopped) await this.work(100);
    });
    console.log('busy');
    await Promise.all(loops);
  }
}

/**
 * A rival may slip in by luck, in the round trip between a release and the next acquire. This keeps the lease
 * over a handover that is immediate, so that only standing back gives a rival its turn.
 */
function withoutGaps(provider: LockProvider): LockProvider {
  let kept: { lease: Lease; releasing: NodeJS.Immediate } | undefined;
  const keep = (lease: Lease) => {
    const releasing = setImmediate(() => {
      kept = undefined;
      void lease.release();
    });
    kept = { lease, releasing };
  };
  return {
    async tryAcquire(key) {
      clearImmediate(kept?.releasing);
      const lease = kept?.lease ?? (await provider.tryAcquire(key));
      kept = undefined;
      return lease && { release: () => keep(lease) };
    },
  };
}

const jobs = {
  async 'count under the lock'(replica: Replica) {
    for (let i = 0; i < INCREMENTS; i++) await replica.lockedIncrement();
  },
  async 'count without the lock'(replica: Replica) {
    for (let i = 0; i < INCREMENTS; i++) await replica.increment();
  },
  'keep its queue full': (replica: Replica) => replica.keepQueueFull(),
  async 'keep its queue full, with no gaps'({ connection }: Replica) {
    await new Replica({ ...connection, provider: withoutGaps(connection.provider) }).keepQueueFull();
    // The last release is still under way.
    await within(lock('key', { provider: connection.provider }), async () => undefined);
  },
  async hold({ connection: { provider } }: Replica) {
    const call = within(lock('key', { provider }), async () => {
      const signal = currentSignal();
      signal?.addEventListener('abort', () => console.log(`aborted: ${(signal.reason as Error).name}`));
      console.log(String(fencingToken('key')));
      await stopped;
      return 'ran';
    });
    console.log(await call.catch((error: unknown) => (error as Error).name));
  },
};

export type Job = keyof typeof jobs;

async function main() {
  const connection = await connect(client as ClientName, url, { ttlMs: Number(ttlMs) });
  console.log('ready');
  await Promise.race([once(input, 'line'), stopped]);
  await jobs[job as Job](new Replica(connection));
  await connection.close();
}

void main();
