import { lock, locked, within } from 'context-decorators';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Keys = Parameters<typeof lock>[0];

const isFree = (key: Keys) => within(lock(key, { ifBusy: 'throw' }), () => true).catch(() => false);

test('odd text is just a key, and excludes only itself', async () => {
  const { start, finish } = scene();
  const keys = [
    '',
    ' ',
    'a',
    'A',
    'a,b',
    'a:b',
    '{a}',
    `"'; --`,
    '%s',
    '\0',
    '\n',
    '__proto__',
    'constructor',
  ];
  keys.push('ключ', '🔑', '\u00e9', 'e\u0301', '\ud800', 'undefined', 'x'.repeat(100_000));
  for (const [index, key] of keys.entries()) {
    start(String(index), lock(key));
    expect(await Promise.all(keys.map(isFree))).toEqual(keys.map((other) => other !== key));
    await finish(String(index));
  }
});

test.each<[Keys, Keys]>([
  [7, '7'],
  [7n, 7],
  [-0, '0'],
  [1.5, '1.5'],
  [['a'], 'a'],
])('%p and %p are the same key', async (one, other) => {
  const { start, finish } = scene();
  start('holder', lock(one));
  expect(await isFree(other)).toBe(false);
  await finish('holder');
});

test.each<[unknown, string]>([
  [undefined, 'undefined'],
  [null, 'null'],
  [NaN, 'NaN'],
  [Infinity, 'Infinity'],
  [true, 'true'],
  [Symbol('s'), 'Symbol(s)'],
  [{ id: 1 }, 'an object'],
  [new Date(0), 'an instance of Date'],
  [['a', undefined], 'undefined'],
  [Array(1), 'undefined'],
  [[['a']], 'an array'],
])('%p as a key is a TypeError that names the method', async (key, got) => {
  class Orders {
    @locked({ key: () => key as Keys }) async place() {}
    @locked({ key: async () => key as Keys }) async cancel() {}
  }
  const message = `expected a lock key (a string, a finite number or a bigint), got ${got}.`;
  await expect(new Orders().place()).rejects.toThrow(`place: ${message}`);
  await expect(new Orders().cancel()).rejects.toThrow(`cancel: ${message}`);
  expect(() => lock(key as Keys)).toThrow(TypeError);
});

describe('a list of keys', () => {
  test("is deduplicated, and the caller's array is left as it was", async () => {
    const keys = Object.freeze(['b', 7, 'b', '7', 7n]);
    expect(await within(lock(keys, { reentrant: false, ifBusy: 'throw' }), () => 'ran')).toBe('ran');
  });

  test('that is empty locks nothing', async () => {
    const { log, start, finish } = scene();
    for (const name of ['a', 'b']) start(name, lock([]));
    await finish('a', 'b');
    expect(log).toEqual(['a in', 'b in', 'a out', 'b out']);
  });

  test('is taken in sorted order, and given back if one of them times out', async () => {
    const { errors, start, finish } = scene();
    start('holder', lock('b'));
    start('list', lock(['c', 'b', 'a'], { timeoutMs: 10 }));
    expect([await isFree('a'), await isFree('c')]).toEqual([false, true]);
    await elapse(10);
    expect(errors.list.message).toBe('lock: the lock "b" was still busy after 10 ms.');
    expect([await isFree('a'), await isFree('b')]).toEqual([true, false]);
    await finish('holder');
  });

  test('has one timeout for all its waits', async () => {
    const { log, start, finish } = scene();
    for (const key of ['a', 'b']) start(key, lock(key));
    start('list', lock(['a', 'b'], { timeoutMs: 100 }));
    await elapse(60);
    await finish('a');
    await elapse(39);
    expect(log).toEqual(['a in', 'b in', 'a out']);
    await elapse(1);
    expect(log.at(-1)).toBe('list LockTimeoutError');
    await finish('b');
  });
});

test('under a class decorator too, a bad key names the method', async () => {
  @locked({ key: () => undefined as never })
  class Orders {
    async place() {}
  }
  await expect(new Orders().place()).rejects.toThrow('@locked on Orders.place: expected a lock key');
});
