import { ContextError, lock, locked, Mutex, ReadWriteLock, Semaphore, within } from 'context-decorators';
import { FakeProvider } from './fake-provider.js';

function defineWith(options: unknown) {
  class Orders {
    @locked(options as { timeoutMs: number }) async place() {}
  }
  return Orders;
}

const badWaits: [unknown, string][] = [
  [{ timeoutMs: NaN }, 'timeoutMs to be from 0 to 2147483647 ms, got NaN'],
  [{ timeoutMs: -1 }, 'timeoutMs to be from 0'],
  [{ timeoutMs: 2 ** 31 }, 'timeoutMs to be from 0'],
  [{ timeoutMs: '5' }, 'timeoutMs to be a number, got "5"'],
  [{ timeoutMs: null }, 'timeoutMs to be a number, got null'],
  [{ maxWaiters: NaN }, 'maxWaiters to be a whole number'],
  [{ maxWaiters: -1 }, 'maxWaiters to be a whole number'],
  [{ maxWaiters: 1.5 }, 'maxWaiters to be a whole number'],
  [{ ifBusy: 'queue' }, 'ifBusy to be one of "wait", "throw"'],
  [{ timeout: 5 }, 'there is no option "timeout"'],
  [null, 'an options object, got null'],
  ['key', 'an options object, got "key"'],
];
const badLocks: [unknown, string][] = [
  [{ reentrant: 'no' }, 'reentrant to be a boolean'],
  [{ onReleaseError: true }, 'onReleaseError to be a function'],
  [{ minHoldMs: -1 }, 'minHoldMs to be from 0'],
  [{ minHoldMs: Infinity }, 'minHoldMs to be from 0'],
  [{ minHoldMs: '5' }, 'minHoldMs to be a number'],
  [{ maxHoldMs: 0 }, 'maxHoldMs to be from 1'],
  [{ maxHoldMs: NaN }, 'maxHoldMs to be from 1'],
  [{ minHoldMs: 100, maxHoldMs: 50 }, 'maxHoldMs to be at least minHoldMs (100), got 50'],
  [{ mode: 'shared' }, 'mode to be one of "read", "write"'],
  [{ permits: 2 }, 'there is no option "permits"'],
];

test.each<[unknown, string]>([
  ...badWaits,
  ...badLocks,
  [{ key: {} }, 'a lock key'],
  [{ key: null }, 'a lock key'],
  [{ key: 'k', provider: {} }, 'a lock provider'],
  [{ provider: { tryAcquire: () => undefined } }, 'a provider needs a key'],
  [{ provider: () => new FakeProvider() }, 'a provider needs a key'],
])('@locked(%p) is refused when the class is defined, by name', (options, message) => {
  expect(() => defineWith(options)).toThrow(message);
  expect(() => defineWith(options)).toThrow(/^@locked on (Orders\.)?place: /);
});

test.each<[unknown, string]>([
  ...badWaits,
  ...badLocks,
  [{ provider: null }, 'a lock provider'],
  [{ ifBusy: 'skip' }, 'got "skip"'],
])('lock(key, %p) is refused', (options, message) => {
  expect(() => lock('k', options as never)).toThrow(message);
});

test.each<[unknown, string]>([...badWaits, [{ ifBusy: 'skip' }, 'got "skip"']])(
  'hold(%p) is refused',
  (options, message) => {
    expect(() => new Mutex().hold(options as never)).toThrow(message);
    expect(() => new Semaphore(2).hold(options as never)).toThrow(message);
    expect(() => new ReadWriteLock().read(options as never)).toThrow(message);
    expect(() => new ReadWriteLock().write(options as never)).toThrow(message);
  },
);

test.each([0, -1, 1.5, NaN, Infinity, '2', undefined])('a semaphore of %p permits is refused', (permits) => {
  expect(() => new Semaphore(permits as number)).toThrow('new Semaphore: expected permits to be a');
});

test.each([0, 1.5, NaN, '1', null, 3])('a weight of %p, out of 2 permits, is refused', (weight) => {
  expect(() => new Semaphore(2).hold({ weight: weight as number })).toThrow(
    'Semaphore.hold: expected weight to be',
  );
});

test('Infinity and undefined mean no limit', async () => {
  for (const limit of [Infinity, undefined]) {
    const orders = new (defineWith({ timeoutMs: limit, maxWaiters: limit }))();
    await expect(Promise.all([orders.place(), orders.place()])).resolves.toHaveLength(2);
  }
});

test('@locked without its parentheses is refused', () => {
  const bare = locked as unknown as (...args: unknown[]) => undefined;
  expect(() => {
    class Orders {
      @bare async place() {}
    }
    return Orders;
  }).toThrow('the parentheses are missing');
});

test('a provider function that gives no provider fails the call, which never runs unlocked', async () => {
  const Orders = defineWith({ key: 'k', provider: () => undefined });
  await expect(new Orders().place()).rejects.toThrow('expected a lock provider');
});

test('a manager from lock() serves one block at a time', async () => {
  const manager = lock('k');
  await expect(within(manager, () => within(manager, () => 'ran'))).rejects.toThrow(ContextError);
  expect(await within(manager, () => 'ran')).toBe('ran');
});
