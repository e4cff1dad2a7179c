/** A process whose callers take turns on one key until its input closes, and it prints each turn. */
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { fencingToken, lock, within } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';

export interface Task {
  url: string;
  callers: number;
  turnMs: number;
}

/** Times are on the machine's monotonic clock, which all processes share. */
export interface Turn {
  start: number;
  end: number;
  token: number;
}

const { url, callers, turnMs } = JSON.parse(process.argv[2]) as Task;
const load = createRequire(__filename);
const now = () => Number(process.hrtime.bigint() / 1000n);

function connect() {
  if (url.startsWith('redis')) {
    const client = new (load('ioredis') as typeof import('ioredis')).Redis(url);
    return { provider: new RedisLocks(client), close: () => client.quit() };
  }
  const pool = new (load('pg') as typeof import('pg')).Pool({ connectionString: url });
  return { provider: new PostgresLocks(pool), close: () => pool.end() };
}

async function main() {
  const { provider, close } = connect();
  let isStopped = false;
  void once(process.stdin.resume(), 'end').then(() => (isStopped = true));
  const loop = async () => {
    while (!isStopped) {
      const turn = await within(lock('key', { provider, timeoutMs: 50_000 }), async () => {
        const start = now();
        await sleep(turnMs);
        return { start, end: now(), token: Number(fencingToken('key') ?? 0) } satisfies Turn;
      });
      console.log(JSON.stringify(turn));
    }
  };
  await Promise.all(Array.from({ length: callers }, loop));
  await close();
}

void main();
