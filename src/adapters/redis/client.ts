import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';

interface IoRedis {
  eval(script: string, keyCount: number, ...keysAndArgs: string[]): Promise<unknown>;
}

interface NodeRedis {
  eval(script: string, options: { keys: string[]; arguments: string[] }): Promise<unknown>;
}

/** An ioredis or node-redis client, for one server or a cluster. */
export type RedisClient = IoRedis | NodeRedis;

export type RunScript = (script: string, key: string, ...args: string[]) => Promise<unknown>;

/**
 * Plain `EVAL`, not `EVALSHA`: it works at once after a restart, and a second try after `NOSCRIPT` could be
 * overtaken by the release that was sent behind it. Both clients' `eval` apply their own key prefix.
 */
export function scriptRunner(client: RedisClient): RunScript {
  if (isObject(client) && 'evalsha' in client) {
    return (script, key, ...args) => (client as IoRedis).eval(script, 1, key, ...args);
  }
  if (isObject(client) && typeof (client as { evalSha?: unknown }).evalSha === 'function') {
    return (script, key, ...args) => (client as NodeRedis).eval(script, { keys: [key], arguments: args });
  }
  throw expected('new RedisLocks', 'an ioredis or node-redis client', client);
}
