import { join } from 'node:path';
import { lock, Mutex, Semaphore, within } from 'context-decorators';
import { snapshot } from 'context-decorators/diagnostics';
import { watchOverdue, type Overdue } from '../../src/diagnostics/overdue.js';
import { elapse, useFakeClockAndCheckForLeaks } from '../locking/scene.js';
import { runScript } from '../support/scripts.js';
import { NOTHING, Shop, sleep, taking } from './shop.js';

describe('on a fake clock', () => {
  afterEach(async () => {
    await elapse(10_000);
    expect(snapshot()).toEqual(NOTHING);
  });
  useFakeClockAndCheckForLeaks();

  test('it has the holder, the waiters in their order and the open transactions, as plain data', async () => {
    const shop = new Shop();
    void shop.pay('a', taking(100));
    await elapse(10);
    void shop.refund('a').catch(() => undefined);
    await elapse(10);
    void shop.order(() => within(lock('a'), taking(100)));
    await elapse(5);
    const waiters = [
      { method: 'Shop.refund', waitedMs: 15 },
      { method: 'lock', waitedMs: 5 },
    ];
    expect(JSON.parse(JSON.stringify(snapshot()))).toEqual({
      locks: [{ key: 'a', heldBy: 'Shop.pay', heldMs: 25, waiters }],
      transactions: [{ method: 'Shop.order', openMs: 5 }],
    });
    await elapse(85);
    expect(snapshot().locks).toEqual([{ key: 'a', heldBy: 'lock', heldMs: 10, waiters: [] }]);
  });

  test('a keyless lock has no key, and gives away no instance', () => {
    void new Shop().restock(taking(10));
    expect(snapshot().locks).toEqual([{ key: undefined, heldBy: 'Shop.restock', heldMs: 0, waiters: [] }]);
  });

  test('a re-entered key is listed once, with the calls that wait for each other inside its holder', async () => {
    const shop = new Shop();
    const twice = (body: () => unknown) => () => Promise.all([shop.pay('a', body), shop.pay('a')]);
    void shop.refund('a', twice(twice(taking(100))));
    await elapse(10);
    const waiters = Array<unknown>(2).fill({ method: 'Shop.pay', waitedMs: 10 });
    expect(snapshot().locks).toEqual([{ key: 'a', heldBy: 'Shop.refund', heldMs: 10, waiters }]);
  });

  test('all the calls of a transaction that wait for a key are listed', async () => {
    const shop = new Shop();
    void shop.refund('a', taking(100));
    void shop.order(() => Promise.all([shop.pay('a'), shop.pay('a')]));
    await elapse(10);
    expect(snapshot().locks[0].waiters).toEqual(Array(2).fill({ method: 'Shop.pay', waitedMs: 10 }));
  });

  test('a lock that has passed to its transaction keeps the name of its call, and a joined call adds nothing', async () => {
    const shop = new Shop();
    void shop.order(() => shop.pay('a').then(() => shop.order(taking(100))));
    await elapse(10);
    expect(snapshot()).toEqual({
      locks: [{ key: 'a', heldBy: 'Shop.pay', heldMs: 10, waiters: [] }],
      transactions: [{ method: 'Shop.order', openMs: 10 }],
    });
  });

  test("another process's key has waiters and no holder", async () => {
    const shop = new Shop();
    shop.provider.taken.add('a');
    void shop.ship('a');
    void shop.ship('b', taking(100));
    await elapse(10);
    expect(snapshot().locks).toEqual([
      { key: 'a', heldBy: undefined, heldMs: 0, waiters: [{ method: 'Shop.ship', waitedMs: 10 }] },
      { key: 'b', heldBy: 'Shop.ship', heldMs: 10, waiters: [] },
    ]);
    shop.provider.taken.delete('a');
  });

  test('@limited has an entry for each holder, and its waiters once', async () => {
    const shop = new Shop();
    for (const ms of [100, 15, 100, 100]) {
      void shop.print(taking(ms));
      await elapse(10);
    }
    expect(snapshot().locks).toEqual([
      { key: 'printer', heldBy: 'Shop.print', heldMs: 40, waiters: [{ method: 'Shop.print', waitedMs: 10 }] },
      { key: 'printer', heldBy: 'Shop.print', heldMs: 15, waiters: [] },
    ]);
  });

  test('a minHoldMs shows only while someone waits for its end', async () => {
    await within(lock('a', { minHoldMs: 100 }), () => undefined);
    await elapse(10);
    expect(snapshot()).toEqual(NOTHING);
    void new Shop().pay('a');
    expect(snapshot().locks).toEqual([
      { key: 'a', heldBy: 'lock', heldMs: 10, waiters: [{ method: 'Shop.pay', waitedMs: 0 }] },
    ]);
  });

  test('a Mutex and a Semaphore are not listed', async () => {
    await within([new Mutex().hold(), new Semaphore(2).hold()], () => expect(snapshot()).toEqual(NOTHING));
  });

  test('each hold that lasts too long is reported once, while it lasts', async () => {
    const shop = new Shop();
    const reports: Overdue[] = [];
    const stop = watchOverdue(100, (overdue) => reports.push(overdue));
    void shop.pay('quick', taking(90));
    void shop.pay('a', () => shop.order(taking(400)));
    void shop.pay('a', taking(400));
    await elapse(1000);
    stop();
    void shop.pay('a', () => sleep(400));
    await elapse(400);
    const slow = { kind: 'lock', key: 'a', method: 'Shop.pay', ms: 100 };
    expect(reports).toEqual([slow, { kind: 'transaction', method: 'Shop.order', ms: 100 }, slow]);
  });
});

describe('in a process of its own', () => {
  let results: Record<string, unknown>;
  beforeAll(async () => {
    const { stdout } = await runScript(join(__dirname, 'fixtures', 'load.ts'));
    results = JSON.parse(stdout) as typeof results;
  }, 60_000);

  // In quadratic time, the script would pass its time limit.
  test('100,000 waiters on one key, and as many keys, are all listed', () => {
    expect(results).toMatchObject({ waiters: 100_000, keys: 100_000 });
  });

  test('a hold that starts after a tight loop of locks is timed from its own start', () => {
    expect(results.isTimedFromItsStart).toBe(true);
  });

  test('with a listener, a job that sets its next timer inside its lock keeps no earlier run in memory', () => {
    expect(results.keptRuns).toBeLessThanOrEqual(2);
  });
});
