import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';

/** It never connects, since nothing here sends a command. */
const client = new Redis({ lazyConnect: true });

test.each([0, -1, 1.5, NaN, Infinity, 2 ** 31])('a ttlMs of %s is refused', (ttlMs) => {
  expect(() => new RedisLocks(client, { ttlMs })).toThrow(RangeError);
});

test('a misspelt option, or one of the wrong type, is refused', () => {
  // @ts-expect-error: no such option
  expect(() => new RedisLocks(client, { ttl: 5000 })).toThrow('new RedisLocks: there is no option "ttl"');
  // @ts-expect-error: not a number
  expect(() => new RedisLocks(client, { ttlMs: '5000' })).toThrow(TypeError);
  // @ts-expect-error: not a string
  expect(() => new RedisLocks(client, { prefix: 1 })).toThrow(TypeError);
});

test.each([undefined, 'a URL', {}, Promise.resolve(client)])('%p is refused as a client', (notClient) => {
  expect(() => new RedisLocks(notClient as never)).toThrow('an ioredis or node-redis client');
});
