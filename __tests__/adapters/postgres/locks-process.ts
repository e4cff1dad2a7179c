/** A process that takes the key 'key'. It does the job that its arguments name, and reports line by line. */
import { once } from 'node:events';
import { PostgresLocks } from 'context-decorators/postgres';
import { Pool } from 'pg';

const [job, url] = process.argv.slice(2);
const pool = new Pool({ connectionString: url });

async function waitInTurn() {
  const provider = new PostgresLocks(pool, {
    maxConnections: 1,
    limits: { heartbeatMs: 50, silenceMs: 800 },
  });
  const lease = await provider.acquire('key', { signal: new AbortController().signal });
  console.log('holding');
  await once(process.stdin.resume(), 'end');
  await lease?.release();
}

async function useFakeTimers() {
  const provider = new PostgresLocks(pool);
  Object.assign(globalThis, { setTimeout: () => undefined });
  const lease = await provider.tryAcquire('key');
  await lease?.release();
  await pool.end();
  console.log(lease ? 'ran' : 'busy');
}

void (job === 'wait' ? waitInTurn() : useFakeTimers());
