/** `@leader`, and what a shutdown does to leaders and waiters. */
import { once } from 'node:events';
import { abortOn, currentSignal, leader, lock, Mutex, within, type LockProvider } from 'context-decorators';
import { drain, snapshot } from 'context-decorators/diagnostics';
import { MemoryLocks } from 'context-decorators/testing';
import { transactional } from 'context-decorators/transactions';
import { watchOverdue } from '../../src/diagnostics/overdue.js';
import { stopLeaders } from '../../src/locking/leader.js';
import { refuseWaiters } from '../../src/locking/tables.js';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeDatabase } from './fake-database.js';
import { FakeProvider, hang } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

let provider: MemoryLocks;
beforeEach(() => {
  provider = new MemoryLocks();
});

class Relay {
  readonly database = new FakeDatabase();

  constructor(readonly locks: LockProvider = provider) {}

  @leader({ key: 'k', provider: ({ self }) => self.locks })
  async run(body: () => unknown): Promise<unknown> {
    return await body();
  }

  @leader({ key: 'k', provider: ({ self }) => self.locks })
  @transactional(({ self }) => self.database.db)
  async save(body: () => unknown): Promise<unknown> {
    return await body();
  }
}

const untilAborted = () => once(currentSignal() as AbortSignal, 'abort');
const stopAll = () => stopLeaders(new Error('shutdown'), () => true);

test('it waits without limit, and ends when its body returns or throws', async () => {
  const free = provider.occupy('k');
  const calls = Promise.allSettled([new Relay().run(() => fail('body')), new Relay().run(() => 'result')]);
  await elapse(3_600_000);
  expect(snapshot().locks).toMatchObject([{ waiters: Array(2).fill({ method: 'Relay.run' }) }]);
  free();
  expect(await calls).toMatchObject([{ reason: { message: 'body' } }, { value: 'result' }]);
});

test.each(['returns', 'throws'])(
  'after a loss it lets the body settle, which %s, and campaigns again',
  async (end) => {
    const { log, body, finish } = scene();
    let terms = 0;
    const call = new Relay().run(async () => {
      if (++terms === 2) return 'second term';
      await untilAborted();
      await body('cleanup');
      return end === 'throws' ? fail('stopped') : 'first term';
    });
    await flush();
    provider.lose('k');
    await elapse(5000);
    expect([log, terms]).toEqual([['cleanup in'], 1]);
    await finish('cleanup');
    await elapse(50);
    expect(await call).toBe('second term');
  },
);

test("the transaction of a lost term rolls back, and the next term's commits", async () => {
  const relay = new Relay();
  const call = relay.save(jest.fn().mockImplementationOnce(() => provider.lose('k')));
  await flush();
  await elapse(50);
  await call;
  expect(relay.database.log).toEqual(['ROLLBACK', 'COMMIT']);
});

test('the failure of another lock in its body ends it', async () => {
  const other = () => within(lock('other', { provider }), () => provider.lose('other'));
  await expect(new Relay().run(other)).rejects.toMatchObject({ code: 'ERR_LOCK_LOST', key: 'other' });
});

test.each([() => fail('down'), hang])(
  'it waits out an outage, which it logs once, without a storm (%#)',
  async (outage) => {
    const logged = jest.spyOn(console, 'error').mockImplementation();
    const failing = new FakeProvider();
    const answers = gate();
    failing.beforeAcquire = outage === hang ? () => answers : outage;
    const call = new Relay(failing).run(() => 'led');
    await elapse(60_000);
    expect(failing.attempts.length).toBeLessThan(130);
    failing.beforeAcquire = undefined;
    await elapse(11_000);
    expect([await call, logged.mock.calls.length]).toEqual(['led', 1]);
    answers.open();
    await flush();
    expect(failing.taken.size).toBe(0);
  },
);

test.each(['returns', 'throws'])(
  "at its caller's abort, the key passes on once the body %s, and it returns undefined",
  async (end) => {
    const { log, body, start, finish } = scene();
    const caller = new AbortController();
    const lead = () =>
      untilAborted()
        .then(() => body('leader', () => end === 'throws' && fail('stopped')))
        .then(() => 'result');
    const calls = [lead, () => fail('It led.')].map((each) =>
      within(abortOn(caller.signal), () => new Relay().run(each)),
    );
    start('next', lock('k', { provider }));
    await flush();
    caller.abort();
    expect(await calls[1]).toBeUndefined();
    await flush();
    expect(log).toEqual(['leader in']);
    await finish('leader', 'next');
    expect([await calls[0], log.at(-1)]).toEqual([undefined, 'next out']);
  },
);

test('a follower tells its provider that it is a standby', async () => {
  const acquire = jest.spyOn(MemoryLocks.prototype, 'acquire');
  provider.occupy('k');
  void new Relay().run(() => fail('It led.'));
  await flush();
  await stopAll();
  expect(acquire).toHaveBeenCalledWith('k', expect.objectContaining({ isStandby: true }));
});

test('neither a leader nor a follower delays drain or is overdue, but a caller behind them does', async () => {
  const { start, finish } = scene();
  const report = jest.fn();
  const stopWatching = watchOverdue(100, report);
  for (const relay of [new Relay(), new Relay()]) void relay.run(untilAborted);
  await elapse(1000);
  stopWatching();
  expect([await drain(), report.mock.calls]).toEqual([{ locks: [], transactions: [] }, []]);
  expect(snapshot().locks).toMatchObject([{ heldBy: 'Relay.run', waiters: [{ method: 'Relay.run' }] }]);
  start('caller', lock('k', { provider }));
  expect((await drain({ timeoutMs: 0 })).locks).toMatchObject([{ waiters: [{ method: 'lock' }] }]);
  await stopAll();
  await finish('caller');
});

test("a shutdown stops its own application's leaders, and waits until their keys have passed on", async () => {
  const { log, body, finish } = scene();
  const [mine, theirs] = [new Relay(), new Relay()];
  void mine.run(() => untilAborted().then(() => body('mine')));
  const other = theirs.run(() => 'led');
  await flush();
  void stopLeaders(new Error('shutdown'), (self) => self === mine).then(() => log.push('stopped'));
  await finish('mine');
  expect([log, await other]).toEqual([['mine in', 'mine out', 'stopped'], 'led']);
});

test('once waiters are refused none starts, while holders run on and a free key can be taken', async () => {
  const { log, errors, start, finish } = scene();
  const mutex = new Mutex();
  const kinds = { key: () => lock('k'), remote: () => lock('k', { provider }), mutex: () => mutex.hold() };
  for (const [name, hold] of Object.entries(kinds))
    for (const role of ['holder', 'waiter']) start(`${name} ${role}`, hold());
  await flush();
  const error = new Error('shutting down');
  const allow = refuseWaiters(error);
  start('newcomer', lock('k'));
  await within(lock('free'), () => undefined);
  await finish('key holder', 'remote holder', 'mutex holder');
  allow();
  expect(errors).toEqual({
    'key waiter': error,
    'remote waiter': error,
    'mutex waiter': error,
    newcomer: error,
  });
  expect([log.filter((line) => line.endsWith('waiter in')), mutex.available]).toEqual([[], 1]);
  await Promise.all([1, 2].map(() => within(lock('k'), flush)));
});

test.each<[unknown, string]>([
  [undefined, 'an options object'],
  [{ key: 'k' }, 'expected a provider'],
  [{ provider: new MemoryLocks() }, 'a provider needs a key'],
  [{ key: 'k', provider: {} }, 'a lock provider'],
  [{ key: [], provider: new MemoryLocks() }, 'a lock key'],
  [{ key: 'k', provider: new MemoryLocks(), timeoutMs: 5 }, 'there is no option "timeoutMs"'],
])('@leader(%p) is refused when the class is defined', (options, message) => {
  const define = () => {
    class Outbox {
      @leader(options as { key: string; provider: LockProvider }) async relay() {}
    }
    return Outbox;
  };
  expect(define).toThrow(message);
  expect(define).toThrow(/^@leader on (Outbox\.)?relay: /);
});
