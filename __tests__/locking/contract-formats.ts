/**
 * A small client of each released stored format, written from its description. Format 1 tries and polls. Format 2 waits
 * in the server's queue, and on Redis it hands the key to the first waiter. Neither has tokens on PostgreSQL.
 */
import { createHash, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { Client } from 'pg';
import { afterThisTest } from '../support/servers-cleanup.js';

export interface Hold {
  token?: bigint;
  /** Returns whether the key was still held. */
  release(): Promise<boolean>;
}

export interface ReleasedClient {
  tryAcquire(key: string): Promise<Hold | undefined>;
  acquire(key: string): Promise<Hold>;
}

export function releasedClient(format: 1 | 2, url: string): ReleasedClient {
  return url.startsWith('redis') ? onRedis(format, url) : onPostgres(format, url);
}

async function poll(attempt: () => Promise<Hold | undefined>) {
  for (; ; await sleep(5 + 10 * Math.random())) {
    const hold = await attempt();
    if (hold) return hold;
  }
}

const TRY = `if redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', 60000) or redis.call('GET', KEYS[1]) == ARGV[1] then
  return redis.call('TIME') end`;
const FREE = `return redis.call('GET', KEYS[1]) == ARGV[1] and redis.call('DEL', KEYS[1])`;

/** Joins the queue of a holder with an id of version 8, as a waiter that polls. */
const CHECK = String.raw`local value, time = redis.call('GET', KEYS[1]), redis.call('TIME')
if not value then redis.call('SET', KEYS[1], ARGV[1], 'PX', 60000) end
if not value or value:sub(1, 36) == ARGV[1] then return time end
if value:find('^%x+%-%x+%-8') and not value:find(ARGV[1], 1, true) then
  local line = ARGV[1] .. ' - 60000 0 ' .. (time[1] + 60) .. '000 old:1'
  redis.call('SET', KEYS[1], value .. '\n' .. line, 'PX', redis.call('PTTL', KEYS[1]))
end`;

/** It reads six words of a waiter's line, and so takes any waiter for one that excludes. */
const HAND_OVER = String.raw`local value, time = redis.call('GET', KEYS[1]) or '', redis.call('TIME')
if value:sub(1, 36) ~= ARGV[1] then return 0 end
local id, channel, ttl, sentAt, name, rest = value:match('\n(%S+) (%S+) (%d+) (%d+) %d+ (%S+)[^\n]*(.*)')
if not id then return redis.call('DEL', KEYS[1]) end
redis.call('SET', KEYS[1], id .. ' ' .. name .. rest, 'PX', ttl)
redis.call('PUBLISH', 'lock-waiter:' .. channel, table.concat({id, sentAt, time[1], time[2]}, ' '))
return 1`;

function onRedis(format: 1 | 2, url: string): ReleasedClient {
  const redis = new Redis(url);
  afterThisTest(() => redis.disconnect());
  const newId = () =>
    randomUUID().replace(/^(.{14})4/, (_all, start: string) => start + (format === 1 ? '4' : '8'));
  async function attempt(script: string, key: string, id: string): Promise<Hold | undefined> {
    const time = (await redis.eval(script, 1, `lock:${key}`, id)) as string[] | null;
    const release = async () =>
      (await redis.eval(format === 1 ? FREE : HAND_OVER, 1, `lock:${key}`, id)) === 1;
    return time ? { token: BigInt(time[0]) * 1_000_000n + BigInt(time[1]), release } : undefined;
  }
  return {
    tryAcquire: (key) => attempt(TRY, key, newId()),
    acquire: (key, id = newId()) => poll(() => attempt(format === 1 ? TRY : CHECK, key, id)),
  };
}

function onPostgres(format: 1 | 2, url: string): ReleasedClient {
  const client = new Client({ connectionString: url });
  // The open transaction keeps it on one backend behind a pooler.
  const ready = client.connect().then(() => client.query('BEGIN'));
  afterThisTest(() => client.end());
  async function call(name: string, key: string, cast = '::int') {
    await ready;
    const id = createHash('sha256').update(key).digest().readBigInt64BE();
    const { rows } = await client.query<{ answer: unknown }>(
      `SELECT ${name}('${id}'::bigint)${cast} AS answer`,
    );
    return rows[0].answer === 1;
  }
  const holdOf = (key: string) => ({ release: () => call('pg_advisory_unlock', key) });
  const tryAcquire = async (key: string) =>
    (await call('pg_try_advisory_lock', key)) ? holdOf(key) : undefined;
  return {
    tryAcquire,
    acquire: (key) =>
      format === 1 ? poll(() => tryAcquire(key)) : call('pg_advisory_lock', key, '').then(() => holdOf(key)),
  };
}
