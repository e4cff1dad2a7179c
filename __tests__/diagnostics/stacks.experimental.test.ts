/** The errors of locks and of transactions have tests of their own. A deadline's is thrown by all of them. */
import { currentSignal, deadline, lock, Mutex, within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';
import { elapse, useFakeClockAndCheckForLeaks } from '../locking/scene.js';
import { recording } from '../transactions/support/recording.js';
import { Shop, sleep, taking } from './shop.js';

useFakeClockAndCheckForLeaks();

/** Jest raises the limit, under which our own frames could crowd out the user's. */
const jestLimit = Error.stackTraceLimit;
beforeEach(() => void (Error.stackTraceLimit = 10));
afterEach(() => void (Error.stackTraceLimit = jestLimit));

const mutex = new Mutex();
const { db } = recording({ cancel: async () => undefined });
const slow = new Transactions({ handle: {}, begin: (run) => sleep(20).then(() => run({})) });

type Case = (shop: Shop, usersCode: (call: () => Promise<unknown>) => Promise<void>) => Promise<unknown>;

const cases: Record<string, Case> = {
  'a wait for a lock': (shop, usersCode) => usersCode(() => shop.pay('taken')),
  "a wait for a provider's lock": (shop, usersCode) => usersCode(() => shop.ship('taken')),
  'a wait for a Mutex': (_, usersCode) => usersCode(() => within(mutex.hold(), taking(1))),
  'a Mutex that is asked for too late': (_, usersCode) =>
    sleep(20).then(() => usersCode(() => within(mutex.hold(), taking(1)))),
  'a wait for a connection': (_, usersCode) => usersCode(() => within(slow.transaction(), taking(1))),
  'a commit': (shop, usersCode) => usersCode(() => shop.order(taking(20))),
  'a joined call': (shop, usersCode) => shop.order(() => usersCode(() => shop.order(taking(20)))),
  'a savepoint': (shop, usersCode) => shop.order(() => usersCode(() => shop.database.savepoint(taking(20)))),
  'a statement that is cancelled': (_, usersCode) =>
    within(db.transaction(), (sql) => usersCode(() => sql.send('slow', taking(20)))),
  'a statement that is refused': (_, usersCode) =>
    within(recording().db.transaction(), async (sql) => {
      await sleep(20);
      await sql.send('uses up the grace period', taking(250));
      await usersCode(() => sql.send('late'));
    }),
  'a body that throws the reason': (_, usersCode) =>
    usersCode(() => within(deadline(5), () => sleep(20).then(() => currentSignal()?.throwIfAborted()))),
};

test.each(Object.keys(cases))('the DeadlineError of %s has the calling code in its stack', async (name) => {
  const shop = new Shop();
  void within([mutex.hold(), lock('taken'), lock('taken', { provider: shop.provider })], taking(50));
  await elapse(0);
  async function usersCode(call: () => Promise<unknown>) {
    await call();
  }
  const failing = within(deadline(10), () => cases[name](shop, usersCode)).catch((error: unknown) => error);
  await elapse(300);
  const error = (await failing) as Error;
  expect(error.stack).toMatch(/^DeadlineError: .*usersCode/s);
});
