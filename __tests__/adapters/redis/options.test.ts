import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { createClient } from 'redis';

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

test.each([-1, 1.5, NaN])('a maxConnections of %s is refused', (maxConnections) => {
  expect(() => new RedisLocks(client, { maxConnections })).toThrow(RangeError);
});

test('a node-redis client in legacy mode is refused by name', () => {
  const ofVersion4 = { eval: jest.fn(), evalsha: jest.fn(), options: { legacyMode: true } };
  for (const legacy of [createClient().legacy(), ofVersion4]) {
    expect(() => new RedisLocks(legacy as never)).toThrow('this node-redis client is in legacy mode');
  }
});

/** ioredis-mock needs ioredis 5 beside it, so what it needs of us is checked instead. */
test('SET has its options in capitals, without which ioredis-mock lets two holders in', async () => {
  const send = jest.fn(async (_script: string) => 0);
  const recording = { evalsha: undefined, eval: send };
  await new RedisLocks(recording).tryAcquire('key');
  expect(send.mock.calls[0][0]).toContain(`'NX','PX'`);
});
