import { once } from 'node:events';
import { currentSignal, fencingToken, lock, within, type LockProvider } from 'context-decorators';
import type { Pool } from 'pg';
import { gate } from '../support/gate.js';
import { afterThisTest } from '../support/servers-cleanup.js';
import type { RedisServer } from '../support/servers.js';

type Options = Parameters<typeof lock>[1];

/** Gives the result, or the name of the error. */
export const outcomeOf = (call: Promise<unknown>) => call.catch((error: unknown) => (error as Error).name);

export const attempt = (key: string | string[], options: Options) =>
  outcomeOf(within(lock(key, options), async () => 'ran'));

export async function isFree(key: string, provider: LockProvider | undefined) {
  try {
    return await within(lock(key, { provider, ifBusy: 'throw' }), async () => true);
  } catch (error) {
    if ((error as Error).name === 'LockBusyError') return false;
    throw error;
  }
}

/** Takes a lock, and keeps it until `finish`, which gives the call's outcome, or the end of the test. */
export async function holding(key: string | string[], options: Options) {
  const entered = gate<{ signal: AbortSignal; token: bigint }>();
  const leave = gate<string>();
  const call = within(lock(key, options), () => {
    entered.open({ signal: currentSignal() as AbortSignal, token: fencingToken([key].flat()[0]) as bigint });
    return leave;
  });
  const finish = () => {
    leave.open('ran');
    return outcomeOf(call);
  };
  afterThisTest(finish);
  call.catch(entered.fail);
  const { signal, token } = await entered;
  return {
    signal,
    token,
    /** Waits for the abort, and gives its reason. */
    async lost() {
      if (!signal.aborted) await once(signal, 'abort');
      return signal.reason as Error;
    },
    finish,
    fail(error: unknown) {
      leave.fail(error);
      return call.catch((thrown: unknown) => thrown);
    },
  };
}

/** How many wait in Redis for 'key'. */
export async function redisWaiters(redis: RedisServer) {
  return (await redis.cli('-c', 'get', 'lock:key')).split('\n').length - 1;
}

export const ADVISORY_LOCKS = `pg_locks WHERE locktype = 'advisory'
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** How many wait in this database for any key. */
export async function advisoryWaiters(admin: Pool) {
  return (await admin.query(`SELECT FROM ${ADVISORY_LOCKS} AND NOT granted`)).rows.length;
}

export function blockEventLoop(ms: number) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

export const ODD_KEYS = [
  '',
  ' ',
  "o'clock'); DROP TABLE counter; --",
  '"quoted"',
  '{tag}one',
  '{tag}two',
  '{}',
  'a:b',
  'a:b:',
  '*',
  '$1\\',
  'line\r\nbreak',
  'nul\0byte',
  'nul',
  'ключ 鍵 🔑',
  '\u00e9',
  'e\u0301',
  '__proto__',
  'x'.repeat(100_000),
];
