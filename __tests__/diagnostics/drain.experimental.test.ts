import { fromCallback, lock, within } from 'context-decorators';
import { drain, observe, type Snapshot } from 'context-decorators/diagnostics';
import { Transactions } from 'context-decorators/transactions';
import { elapse, useFakeClockAndCheckForLeaks } from '../locking/scene.js';
import { fail } from '../support/recorder.js';
import { conflict, NOTHING, Shop, sleep, taking } from './shop.js';

useFakeClockAndCheckForLeaks();

/** Starts `work` and drains at once. Gives how long that took, and what was left. */
async function drained(work: (shop: Shop) => Promise<unknown>, timeoutMs?: number) {
  const start = performance.now();
  work(new Shop()).catch(() => undefined);
  const draining = drain({ timeoutMs }).then((left) => ({ ms: performance.now() - start, left }));
  await elapse(20_000);
  return draining;
}

test('with nothing running, it needs no timer', async () => {
  expect([await drain(), await drain({ timeoutMs: 1000 })]).toEqual([NOTHING, NOTHING]);
});

/** Each is over after 95 ms. */
const works: Record<string, (shop: Shop) => Promise<unknown>> = {
  'a lock': (shop) => shop.restock(taking(95)),
  'a transaction': (shop) => shop.order(taking(95)),
  'the last holder of a limit': (shop) => Promise.all([shop.print(taking(95)), shop.print()]),
  'every waiter': (shop) => Promise.all([20, 30, 45].map((ms) => shop.pay('a', taking(ms)))),
  'a waiter whose provider is between two leases'(shop) {
    shop.provider.beforeAcquire = taking(30);
    return Promise.all([shop.ship('a'), shop.ship('a', taking(35))]);
  },
  "a provider's release, of a lock that passed to a transaction"(shop) {
    shop.provider.beforeRelease = taking(50);
    return shop.order(() => shop.ship('a').then(taking(45)));
  },
  'a lease that comes after its caller has left'({ provider }) {
    provider.beforeAcquire = taking(60);
    provider.beforeRelease = taking(35);
    return within(lock('a', { provider, timeoutMs: 10 }), taking(1));
  },
  'a body that its runner left behind'() {
    const racing = fromCallback((body) =>
      Promise.race([body() as Promise<unknown>, sleep(10).then(() => fail('late'))]),
    );
    return within([lock('a'), racing], taking(95));
  },
  'a connection that has yet to come'() {
    const db = new Transactions({ handle: {}, begin: (run) => sleep(95).then(() => run({})) });
    return within(db.transaction(), () => undefined);
  },
  'a slow COMMIT'(shop) {
    shop.database.beforeEnd = taking(95);
    return shop.order();
  },
  'an after-commit hook': (shop) => shop.order(() => shop.database.db.afterCommit(taking(95))),
  'an after-rollback hook': (shop) =>
    shop.order(() => (shop.database.db.afterRollback(taking(95)), fail('no'))),
};

test.each(Object.keys(works))('it waits for %s', async (name) => {
  expect(await drained(works[name])).toEqual({ ms: 100, left: NOTHING });
  const { ms, left } = await drained(works[name], 75);
  expect(ms).toBe(75);
  expect(left).not.toEqual(NOTHING);
});

test.each(['transaction.rolledBack', 'transaction.retried'])(
  'begun at %s, it waits for the retry',
  async (at) => {
    const shop = new Shop();
    let draining: Promise<string[]> | undefined;
    const stop = observe(
      ({ type }) => type === at && (draining = drain().then(() => [...shop.database.log])),
    );
    void shop.order(jest.fn(taking(50)).mockRejectedValueOnce(conflict()));
    await elapse(100);
    stop();
    expect(await draining).toEqual(['ROLLBACK', 'COMMIT']);
  },
);

test('a call that pauses before its retry is among what is left', async () => {
  let left: Promise<Snapshot> | undefined;
  const stop = observe(({ type }) => type === 'transaction.retried' && (left = drain({ timeoutMs: 0 })));
  await drained((shop) => shop.order(jest.fn().mockRejectedValueOnce(conflict())));
  stop();
  expect(await left).toEqual({ locks: [], transactions: [{ method: 'Shop.order', openMs: 0 }] });
});

test('a transaction that could not begin is not waited for', async () => {
  const db = new Transactions({ handle: {}, begin: () => sleep(5).then(() => fail('down')) });
  expect(await drained(() => within(db.transaction(), taking(95)))).toEqual({ ms: 10, left: NOTHING });
});

test.each([false, true])("it doesn't wait out a minHoldMs (with a provider: %s)", async (isRemote) => {
  const job = ({ provider }: Shop) =>
    within(lock('a', { minHoldMs: 5000, ...(isRemote && { provider }) }), taking(95));
  expect(await drained(job)).toEqual({ ms: 100, left: NOTHING });
});

test('when the time is up, it gives what is left', async () => {
  expect(await drained((shop) => shop.pay('a', () => shop.order(taking(500))), 25)).toEqual({
    ms: 25,
    left: {
      locks: [{ key: 'a', heldBy: 'Shop.pay', heldMs: 25, waiters: [] }],
      transactions: [{ method: 'Shop.order', openMs: 25 }],
    },
  });
});

test.each([
  [5000, 'expected an options object'],
  [{ timeout: 5000 }, 'there is no option "timeout"'],
  [{ timeoutMs: '5000' }, 'expected timeoutMs to be a number'],
  [{ timeoutMs: NaN }, 'expected timeoutMs to be from 0'],
])('it refuses %j', async (options, message) => {
  await expect(drain(options as never)).rejects.toThrow(`drain: ${message}`);
});
