import { AsyncLocalStorage } from 'node:async_hooks';
import { join } from 'node:path';
import { runInThisContext } from 'node:vm';
import { ContextVar, currentSignal, deadline, lock, within } from 'context-decorators';
import type * as Root from 'context-decorators';
import { observe, snapshot } from 'context-decorators/diagnostics';
import { buildSync } from 'esbuild';
import { elapse, useFakeClockAndCheckForLeaks } from '../locking/scene.js';
import { fail } from '../support/recorder.js';
import { root } from '../support/scripts.js';
import { conflict, recordEvents, Shop, sleep, taking } from './shop.js';

useFakeClockAndCheckForLeaks();
const events = recordEvents();
const types = () => events.map(({ type }) => type);
const ofType = (wanted: string) => events.filter(({ type }) => type === wanted);

async function settle(...calls: Promise<unknown>[]) {
  const outcomes = Promise.allSettled(calls);
  await elapse(1000);
  return outcomes;
}

describe('locks', () => {
  test('a key is acquired and released once for each holder, however often it is re-entered', async () => {
    const shop = new Shop();
    await settle(
      shop.pay('a', () => shop.refund('a', taking(30))),
      shop.refund('a', taking(5)),
    );
    expect(events).toEqual([
      { type: 'lock.acquired', key: 'a', method: 'Shop.pay', waitedMs: 0 },
      { type: 'lock.released', key: 'a', method: 'Shop.pay', heldMs: 30 },
      { type: 'lock.acquired', key: 'a', method: 'Shop.refund', waitedMs: 30 },
      { type: 'lock.released', key: 'a', method: 'Shop.refund', heldMs: 5 },
    ]);
  });

  test.each(['pay', 'ship'] as const)(
    'the events surround the body, and precede the return: %s',
    async (name) => {
      const shop = new Shop();
      const seen: number[] = [];
      const note = () => seen.push(events.length);
      await shop[name]('a', note).then(note);
      await Promise.all([shop[name]('a', note), shop[name]('a', note).then(note)]);
      expect(seen).toEqual([1, 2, 3, 5, 6]);
    },
  );

  test('each key of a list has its own wait, and a refusal releases those that were taken', async () => {
    const shop = new Shop();
    await settle(shop.pay('a', taking(20)), shop.pay('c', taking(99)), shop.refund(['a', 'b', 'c']));
    expect(events.filter(({ method }) => method === 'Shop.refund')).toMatchObject([
      { type: 'lock.acquired', key: 'a', waitedMs: 20 },
      { type: 'lock.acquired', key: 'b', waitedMs: 0 },
      { type: 'lock.refused', key: 'c', waitedMs: 30, reason: 'timeout' },
      { type: 'lock.released', key: 'a', heldMs: 30 },
      { type: 'lock.released', key: 'b', heldMs: 30 },
    ]);
  });

  test.each([
    ['busy', 0, () => [lock('a', { ifBusy: 'throw' })]],
    ['timeout', 20, () => [lock('a', { timeoutMs: 20 })]],
    ['aborted', 30, () => [deadline(30), lock('a')]],
    ['unavailable', 0, () => [lock('a', { provider: { tryAcquire: async () => fail('down') } })]],
  ] as const)('a refusal has its reason: %s', async (reason, waitedMs, contexts) => {
    await settle(new Shop().pay('a', taking(99)), within(contexts(), taking(1)));
    expect(ofType('lock.refused')).toEqual([
      { type: 'lock.refused', key: 'a', method: 'lock', waitedMs, reason },
    ]);
  });

  test('a refusal has its reason: deadlock', async () => {
    const shop = new Shop();
    const take = (first: string, second: string) =>
      shop.pay(first, () => sleep(5).then(() => shop.pay(second)));
    await settle(take('a', 'b'), take('b', 'a'));
    expect(ofType('lock.refused')).toMatchObject([{ key: 'a', reason: 'deadlock' }]);
  });

  test('a lease that is lost is reported at once, and released with its body', async () => {
    const shop = new Shop();
    setTimeout(() => shop.provider.lose('a'), 10);
    await settle(within(lock('a', { provider: shop.provider, maxHoldMs: 50 }), taking(30)));
    expect(events.slice(1)).toEqual([
      { type: 'lock.lost', key: 'a', method: 'lock', heldMs: 10 },
      { type: 'lock.released', key: 'a', method: 'lock', heldMs: 30 },
    ]);
  });

  test('maxHoldMs loses and releases the key, once', async () => {
    await settle(within(lock('a', { maxHoldMs: 10 }), taking(30)));
    expect(events.slice(1)).toMatchObject([
      { type: 'lock.lost', heldMs: 10 },
      { type: 'lock.released', heldMs: 10 },
    ]);
  });

  test('a lock that passes to its transaction is released after the commit', async () => {
    const shop = new Shop();
    await settle(shop.order(() => shop.pay('a').then(taking(30))));
    expect(events.slice(2)).toEqual([
      { type: 'transaction.committed', method: 'Shop.order', openMs: 30 },
      { type: 'lock.released', key: 'a', method: 'Shop.pay', heldMs: 30 },
    ]);
  });
});

describe('transactions', () => {
  test('each attempt has its outcome, and a savepoint or joined call has none', async () => {
    const shop = new Shop();
    const body = jest.fn(() => shop.database.savepoint(() => shop.order())).mockRejectedValueOnce(conflict());
    await settle(shop.order(body));
    expect(events).toEqual([
      { type: 'transaction.began', method: 'Shop.order', waitedMs: 0 },
      { type: 'transaction.rolledBack', method: 'Shop.order', openMs: 0 },
      { type: 'transaction.retried', method: 'Shop.order', retry: 1 },
      { type: 'transaction.began', method: 'Shop.order', waitedMs: 0 },
      { type: 'transaction.committed', method: 'Shop.order', openMs: 0 },
    ]);
  });

  test('a COMMIT without an answer is unknown', async () => {
    const shop = new Shop();
    shop.database.beforeEnd = () => fail('cut');
    await settle(shop.order());
    expect(types()).toEqual(['transaction.began', 'transaction.unknown']);
  });
});

describe('a listener', () => {
  test("runs in the async context of the event's call, whoever caused the event", async () => {
    const [shop, request] = [new Shop(), new AsyncLocalStorage<string>()];
    const log: string[] = [];
    const stop = observe(({ type }) => log.push(`${String(request.getStore())} ${type}`));
    setTimeout(() => shop.provider.lose('a'), 15);
    await settle(
      request.run('first', () => shop.ship('a', taking(10))),
      request.run('second', () => shop.order(() => shop.ship('a', taking(10)))),
    );
    stop();
    expect(log).toEqual([
      'second transaction.began',
      'first lock.acquired',
      'first lock.released',
      'second lock.acquired',
      'second lock.lost',
      'second transaction.rolledBack',
      'second lock.released',
    ]);
  });

  test.each([
    ['throws', () => fail('broken')],
    ['rejects', async () => fail('broken')],
    ['changes the event', (event: object) => Object.assign(event, { type: 'forged' })],
  ])('that %s is logged, and changes neither the call nor what others hear', async (_, listener) => {
    const logged = jest.spyOn(console, 'error').mockImplementation();
    const later: string[] = [];
    const stops = [observe(listener), observe(({ type }) => later.push(type))];
    const shop = new Shop();
    expect(await settle(shop.pay('a', () => shop.order()))).toMatchObject([{ status: 'fulfilled' }]);
    for (const stop of stops) stop();
    expect(later).toEqual(['lock.acquired', 'transaction.began', 'transaction.committed', 'lock.released']);
    expect(logged).toHaveBeenCalledTimes(4);
  });

  test("sees the call's variables, but has no part in its signal, locks or transaction", async () => {
    const [shop, user] = [new Shop(), new ContextVar<string>('user')];
    const seen: unknown[] = [];
    const stop = observe(async ({ type, key }: { type: string; key?: string | undefined }) => {
      if (type !== 'lock.acquired' || key !== 'inner') return;
      seen.push(user.get(), currentSignal(), shop.database.db.isActive);
      await within(lock('outer', { ifBusy: 'throw' }), async () => {}).catch((error: unknown) =>
        seen.push((error as Error).name),
      );
    });
    const call = () => shop.pay('outer', () => shop.order(() => shop.pay('inner', taking(10))));
    await settle(within([user.provide('ada'), deadline(500)], call));
    stop();
    expect(seen).toEqual(['ada', undefined, false, 'LockBusyError']);
  });

  test('may take the key that it hears of', async () => {
    const shop = new Shop();
    const stop = observe(
      ({ type, method }) => type === 'lock.acquired' && method === 'Shop.pay' && shop.refund('a'),
    );
    await settle(shop.pay('a', taking(10)));
    stop();
    expect(events.map(({ method }) => method)).toEqual([
      'Shop.pay',
      'Shop.pay',
      'Shop.refund',
      'Shop.refund',
    ]);
  });

  test('is stopped once for each time that it was given', async () => {
    const listener = jest.fn();
    const [first, second] = [observe(listener), observe(listener)];
    first();
    first();
    await new Shop().pay('a');
    second();
    await new Shop().pay('a');
    expect([listener.mock.calls.length, events.length]).toEqual([2, 4]);
  });

  test('must be a function', () => {
    expect(() => observe(undefined as never)).toThrow('observe: expected the listener to be a function');
  });
});

test('the locks of another installed copy are seen, once', async () => {
  const [{ text }] = buildSync({
    entryPoints: [join(root, 'src', 'index.ts')],
    bundle: true,
    write: false,
    globalName: 'copy',
  }).outputFiles;
  const load = runInThisContext(`(globalThis, performance) => { ${text}; return copy; }`) as (
    ...globals: unknown[]
  ) => typeof Root;
  const copy = load(globalThis, performance);
  const { provider } = new Shop();
  const contexts = [lock('a'), copy.lock('b'), copy.lock('c', { provider })];
  const { locks } = await within(contexts, snapshot);
  expect(locks.map(({ key }) => key)).toEqual(['a', 'b', 'c']);
  expect(ofType('lock.released')).toHaveLength(3);
});
