/** What a lock error tells: the key, the holder and the calling code. */
import { ContextVar, lock, locked, Mutex, withContext, within } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeDatabase } from './fake-database.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

async function errorOf(call: () => Promise<unknown>) {
  async function usersOwnCode() {
    await call();
  }
  const failing = usersOwnCode().then(
    () => fail('Expected it to reject.'),
    (error: unknown) => error as Error,
  );
  await elapse(100);
  const error = await failing;
  expect(error.stack).toContain('usersOwnCode');
  expect(error.stack).toContain(error.message);
  return error;
}

describe.each([
  ['ERR_LOCK_TIMEOUT', { timeoutMs: 10 }],
  ['ERR_LOCK_TIMEOUT', { timeoutMs: 0 }],
  ['ERR_LOCK_BUSY', { ifBusy: 'throw' }],
] as const)('%s, with %j', (code, options) => {
  const provider = new FakeProvider();
  const mutex = new Mutex();
  class Orders {
    @locked({ key: 7, ...options }) async keyed(until?: Promise<void>) {
      await until;
    }
    @locked(options) async keyless(until?: Promise<void>) {
      await until;
    }
    @locked({ key: 7, provider, ...options }) async remote(until?: Promise<void>) {
      await until;
    }
    @withContext(() => mutex.hold(options)) async held(until?: Promise<void>) {
      await until;
    }
  }

  test.each([
    ['keyed', '7'],
    ['keyless', undefined],
    ['remote', '7'],
    ['held', undefined],
  ] as const)('names the holder in this process: %s', async (method, key) => {
    const [orders, until] = [new Orders(), gate()];
    const holder = orders[method](until);
    await flush();
    expect(await errorOf(() => orders[method]())).toMatchObject({ code, key, heldBy: `Orders.${method}` });
    until.open();
    await holder;
  });

  test('has the key that another process holds', async () => {
    provider.taken.add('7');
    expect(await errorOf(() => new Orders().remote())).toMatchObject({ code, key: '7', heldBy: undefined });
    provider.taken.clear();
  });
});

test('a list names the key that it lacked, and a minimum the call that set it', async () => {
  class Jobs {
    @locked({ key: 'b', minHoldMs: 50 }) async run() {}
  }
  await new Jobs().run();
  const error = await errorOf(() => within(lock(['a', 'b', 'c'], { timeoutMs: 10 }), () => undefined));
  expect(error).toMatchObject({ key: 'b', heldBy: 'Jobs.run' });
});

test('the calling code is in the stack behind the frames of another context too', async () => {
  const { start, finish } = scene();
  start('holder', lock('k'));
  await errorOf(() =>
    within([new ContextVar('user').provide('ada'), lock('k', { ifBusy: 'throw' })], () => undefined),
  );
  await finish('holder');
});

test('LockUnavailableError has the key', async () => {
  const provider = { tryAcquire: async () => fail('down') };
  const error = await errorOf(() => within(lock('k', { provider }), () => undefined));
  expect(error).toMatchObject({ code: 'ERR_LOCK_UNAVAILABLE', key: 'k' });
});

test.each(['a lease', 'maxHoldMs'])('LockLostError has the key: %s', async (cause) => {
  const provider = new FakeProvider();
  setTimeout(() => cause === 'a lease' && provider.lose('k'), 10);
  const options = cause === 'a lease' ? { provider } : { maxHoldMs: 10 };
  const error = await errorOf(() =>
    within(lock('k', options), () => new Promise((done) => setTimeout(done, 20))),
  );
  expect(error).toMatchObject({ code: 'ERR_LOCK_LOST', key: 'k' });
});

test("DeadlockError has the key, also when another call's release finds the cycle", async () => {
  const { start, finish } = scene();
  start('first', lock('a'));
  const failing = errorOf(() => within(lock(['a', 'b']), () => undefined));
  start('holder', lock('b'), () => within(lock('a'), () => undefined));
  await finish('holder', 'first');
  expect(await failing).toMatchObject({ code: 'ERR_DEADLOCK', key: 'b' });
});

test.each(['above', 'inside'])(
  'so has the LockLostError of a failed confirmation, with the lock %s the transaction',
  async (order) => {
    const provider = { tryAcquire: async () => ({ release() {}, confirm: async () => fail('gone') }) };
    const contexts = [lock('k', { provider }), new FakeDatabase().db.transaction()];
    const error = await errorOf(() =>
      within(order === 'above' ? contexts : contexts.reverse(), async () => undefined),
    );
    expect(error).toMatchObject({ code: 'ERR_LOCK_LOST', key: 'k' });
  },
);
