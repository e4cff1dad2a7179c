/** How callers wait is the same for every kind of lock. */
import { AsyncLocalStorage } from 'node:async_hooks';
import {
  ContextVar,
  deadline,
  DeadlineError,
  lock,
  LockBusyError,
  LockTimeoutError,
  Mutex,
  ReadWriteLock,
  Semaphore,
  within,
  type AsyncContextManager,
} from 'context-decorators';
import { flush } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeProvider } from './fake-provider.js';
import { QueueingServer } from './queueing-server.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Hold = (options?: Parameters<Mutex['hold']>[0]) => AsyncContextManager<void>;
const holdOf =
  (mutex: Mutex | Semaphore): Hold =>
  (options) =>
    mutex.hold(options);

const kinds: Record<string, () => Hold> = {
  Mutex: () => holdOf(new Mutex()),
  'Semaphore(1)': () => holdOf(new Semaphore(1)),
  'ReadWriteLock.write': () => {
    const readWrite = new ReadWriteLock();
    return (options) => readWrite.write(options);
  },
  'lock with a provider that waits': () => {
    const provider = new QueueingServer().connect('ours');
    return (options) => lock('k', { ...options, provider });
  },
  lock: () => (options) => lock('k', options),
  'lock with reentrant: false': () => (options) => lock('k', { ...options, reentrant: false }),
  'lock with a provider': () => {
    const provider = new FakeProvider();
    return (options) => lock('k', { ...options, provider });
  },
};

describe.each(Object.keys(kinds))('%s', (kind) => {
  let hold: Hold;
  beforeEach(() => {
    hold = kinds[kind]();
  });

  test('serves callers one at a time, in the order they came', async () => {
    const { log, start, finish } = scene();
    for (const name of ['a', 'b', 'c']) start(name, hold());
    await finish('c', 'b', 'a');
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 'c in', 'c out']);
  });

  test('puts a caller that comes at the moment of a release behind those who waited', async () => {
    const { log, start, finish } = scene();
    const newcomer = { enter: () => undefined, exit: () => start('newcomer', hold()) };
    start('a', [newcomer, hold()]);
    start('b', hold());
    await finish('newcomer', 'a', 'b');
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 'newcomer in', 'newcomer out']);
  });

  test('gives a promise for a sync body, also when it is free', async () => {
    const result = within(hold(), () => 7);
    expect(result).toBeInstanceOf(Promise);
    expect(await result).toBe(7);
  });

  test.each([new Error('body'), undefined])(
    'rejects with %p from a sync body, and is free',
    async (error) => {
      await expect(within(hold(), () => fail(error))).rejects.toBe(error);
      expect(await within(hold({ ifBusy: 'throw' }), () => 'free')).toBe('free');
    },
  );

  test('takes a waiter that times out off the queue, and leaves the lock with its holder', async () => {
    const { log, errors, start, finish } = scene();
    start('holder', hold({ timeoutMs: 10 }));
    start('hasty', hold({ timeoutMs: 50 }));
    start('patient', hold());
    await elapse(49);
    expect(log).toEqual(['holder in']);
    await elapse(1);
    await finish('patient', 'holder');
    expect(log).toEqual(['holder in', 'hasty LockTimeoutError', 'holder out', 'patient in', 'patient out']);
    expect(errors.hasty).toBeInstanceOf(LockTimeoutError);
    expect(errors.hasty).toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
    expect(errors.hasty.message).toContain('still busy after 50 ms');
  });

  test('lets a waiter hold for longer than its timeout', async () => {
    const { log, start, finish } = scene();
    start('a', hold());
    start('b', hold({ timeoutMs: 50 }));
    await finish('a');
    await elapse(60_000);
    await finish('b');
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out']);
  });

  test.each([
    [{ ifBusy: 'throw' } as const, LockBusyError],
    [{ maxWaiters: 0 }, LockBusyError],
    [{ timeoutMs: 0 }, LockTimeoutError],
  ])('with %j takes a free lock, and refuses a busy one at once', async (options, Refusal) => {
    const { log, errors, start, finish } = scene();
    for (const name of ['a', 'b', 'c']) start(name, hold(options));
    await finish('a');
    expect(log.filter((line) => !line.endsWith('Error'))).toEqual(['a in', 'a out']);
    expect([errors.b, errors.c]).toEqual([expect.any(Refusal), expect.any(Refusal)]);
    expect(errors.b).not.toBe(errors.c);
  });

  test('refuses a caller past maxWaiters, until a waiter has left', async () => {
    const { log, errors, start, finish } = scene();
    start('a', hold());
    await flush();
    start('b', hold({ maxWaiters: 2, timeoutMs: 10 }));
    start('c', hold({ maxWaiters: 2 }));
    start('d', hold({ maxWaiters: 2 }));
    await elapse(10);
    start('e', hold({ maxWaiters: 2 }));
    await finish('a', 'c', 'e');
    expect(log.join()).toBe('a in,d LockBusyError,b LockTimeoutError,a out,c in,c out,e in,e out');
    expect(errors.d).toMatchObject({ code: 'ERR_LOCK_BUSY' });
    expect(errors.d.message).toContain('its queue is full (maxWaiters: 2)');
  });

  test("ends a wait at the deadline with the signal's reason, and leaves a holder past its own alone", async () => {
    const { log, errors, start, finish } = scene();
    start('holder', [deadline(10), hold()]);
    start('late', [deadline(50), hold({ timeoutMs: 500 })]);
    start('next', hold());
    await elapse(50);
    await finish('next', 'holder');
    expect(log).toEqual(['holder in', 'late DeadlineError', 'holder out', 'next in', 'next out']);
    expect(errors.late).toBeInstanceOf(DeadlineError);
  });

  test('refuses a free lock to a caller whose deadline has passed', async () => {
    const { log, start, finish } = scene();
    start('late', deadline(10), () => within(hold(), () => log.push('ran')));
    await elapse(10);
    await finish('late');
    expect(log).toEqual(['late in', 'late DeadlineError']);
  });

  test('ends a wait that outlives an inner deadline at the outer one, and not before', async () => {
    const { log, start, watch, finish } = scene();
    start('holder', hold());
    const outer = within(deadline(100), async () => {
      const [waiting] = within(deadline(10), () => [within(hold(), () => log.push('ran'))]);
      await waiting;
    });
    watch('waiter', outer);
    await elapse(99);
    expect(log).toEqual(['holder in']);
    await elapse(1);
    await finish('holder');
    expect(log).toEqual(['holder in', 'waiter DeadlineError', 'holder out']);
  });

  test("resumes a waiter in its own async context, not the previous holder's", async () => {
    const { log, start, finish } = scene();
    const ours = new ContextVar<string>('user');
    const theirs = new AsyncLocalStorage<string>();
    const read = () => log.push(`${ours.get()} ${String(theirs.getStore())}`);
    for (const name of ['a', 'b']) theirs.run(name, () => start(name, [ours.provide(name), hold()], read));
    await finish('b', 'a');
    expect(log).toEqual(['a in', 'a a', 'a out', 'b in', 'b b', 'b out']);
  });
});
