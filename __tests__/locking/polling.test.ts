/** The toolkit's side of taking a key from a provider. */
import { deadline, lock, locked, LockUnavailableError, within, type LockProvider } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeProvider, hang } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

let provider: FakeProvider;
beforeEach(() => {
  provider = new FakeProvider();
});

const key = (options: Parameters<typeof lock>[1] = {}) => lock('k', { provider, ...options });

class Job {
  constructor(readonly locks: LockProvider) {}

  @locked({ key: 'k', provider: ({ self }) => self.locks, ifBusy: 'skip' })
  async run(work: () => unknown = () => fail('It ran.')): Promise<unknown> {
    return await work();
  }
}

describe('while another process holds the key', () => {
  beforeEach(() => {
    provider.taken.add('k');
  });

  test('only the caller in front retries, at uneven intervals, and the queue keeps its order', async () => {
    const { log, start, finish } = scene();
    for (const name of ['a', 'b', 'c']) start(name, key());
    await elapse(1000);
    const gaps = provider.attempts.slice(1).map((time, index) => time - provider.attempts[index]);
    expect(gaps.length).toBeGreaterThan(10);
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(5);
    expect(new Set(gaps).size).toBeGreaterThan(2);

    provider.taken.delete('k');
    await elapse(100);
    await finish('c', 'b', 'a');
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 'c in', 'c out']);
  });

  test('waits end after 10 s by default, in front and behind', async () => {
    const { log, start } = scene();
    for (const name of ['a', 'b']) start(name, key());
    await elapse(9999);
    expect(log).toEqual([]);
    await elapse(2);
    expect(log.sort()).toEqual(['a LockTimeoutError', 'b LockTimeoutError']);
  });

  test('the next caller takes over the retries when the one in front gives up', async () => {
    const { log, start, finish } = scene();
    start('aborted', [deadline(20), key()]);
    start('hasty', key({ timeoutMs: 100 }));
    start('patient', key({ timeoutMs: Infinity }));
    await elapse(20_000);
    provider.taken.delete('k');
    await elapse(100);
    await finish('patient');
    expect(log).toEqual(['aborted DeadlineError', 'hasty LockTimeoutError', 'patient in', 'patient out']);
  });

  test("'throw' and 'skip' try once", async () => {
    await expect(within(key({ ifBusy: 'throw' }), () => 'ran')).rejects.toThrow('the lock "k" is busy');
    expect(await new Job(provider).run()).toBeUndefined();
    expect(provider.attempts).toHaveLength(2);
  });

  test('a list that times out releases the leases that it got', async () => {
    const { log, start } = scene();
    start('list', lock(['k', 'a'], { provider, timeoutMs: 100 }));
    await elapse(101);
    expect([log, provider.released]).toEqual([['list LockTimeoutError'], ['a']]);
  });
});

test('a wait in the process has no limit by default', async () => {
  const { log, start, finish } = scene();
  for (const name of ['a', 'b']) start(name, lock('k'));
  await elapse(3_600_000);
  await finish('a', 'b');
  expect(log).toEqual(['a in', 'a out', 'b in', 'b out']);
});

describe('a provider that is down is LockUnavailableError for every caller, never busy or skipped', () => {
  const waysToWait = [
    {},
    { timeoutMs: 50 },
    { timeoutMs: 0 },
    { ifBusy: 'throw' },
    { maxWaiters: 1 },
  ] as const;

  /** Starts each kind of caller, and gives the distinct errors that they all ended with. */
  async function errorsOfEveryKind() {
    const { errors, start, watch } = scene();
    waysToWait.forEach((options, index) => start(String(index), key(options)));
    watch('skip', new Job(provider).run());
    await elapse(10_010);
    expect(Object.keys(errors)).toHaveLength(waysToWait.length + 1);
    return [...new Set(Object.values(errors).map(({ name }) => name))];
  }

  test('when it rejects, with its error as the cause', async () => {
    const cause = new Error('refused');
    provider.beforeAcquire = () => fail(cause);
    expect(await errorsOfEveryKind()).toEqual(['LockUnavailableError']);
    const call = new Job(provider).run();
    await expect(call).rejects.toThrow(LockUnavailableError);
    await expect(call).rejects.toMatchObject({ code: 'ERR_LOCK_UNAVAILABLE', cause });
  });

  test('when it hangs', async () => {
    provider.beforeAcquire = hang;
    expect(await errorsOfEveryKind()).toEqual(['LockUnavailableError']);
  });

  test('when it hangs after it has said busy', async () => {
    const { log, start } = scene();
    provider.taken.add('k');
    start('front', key());
    await elapse(500);
    provider.beforeAcquire = hang;
    await elapse(100);
    expect(await errorsOfEveryKind()).toEqual(['LockUnavailableError']);
    expect(log).toEqual(['front LockUnavailableError']);
  });

  test('when it hangs on the release of a holder whose body is over', async () => {
    provider.beforeAcquire = () => (provider.beforeAcquire = hang);
    provider.beforeRelease = hang;
    const holder = within(key({ onReleaseError: () => undefined }), () => 'done');
    await flush();
    expect(await errorsOfEveryKind()).toEqual(['LockUnavailableError']);
    expect(await holder).toBe('done');
  });

  test('when it answers an attempt that was given up, and then hangs', async () => {
    const { log, start } = scene();
    const answer = gate();
    provider.taken.add('k');
    provider.beforeAcquire = () => answer;
    start('hasty', key({ timeoutMs: 10 }));
    start('next', key());
    provider.beforeAcquire = hang;
    await elapse(10);
    answer.open();
    await flush();
    expect(await errorsOfEveryKind()).toEqual(['LockUnavailableError']);
    expect(log).toEqual(['hasty LockUnavailableError', 'next LockUnavailableError']);
  });

  test.each([
    ['throws at once', () => fail('broken')],
    ['gives true', async () => true],
    ['gives a lease with no release', async () => ({})],
  ])('when tryAcquire %s', async (_, tryAcquire) => {
    await expect(new Job({ tryAcquire } as never).run()).rejects.toThrow(LockUnavailableError);
  });

  test('and the next caller gets the key once it is back', async () => {
    const { log, start, finish } = scene();
    provider.beforeAcquire = () => ((provider.beforeAcquire = undefined), fail('refused'));
    for (const name of ['a', 'b']) start(name, key());
    start('c', key({ timeoutMs: 5000 }));
    await elapse(5000);
    await finish('b');
    expect(log.sort()).toEqual(['a LockUnavailableError', 'b in', 'b out', 'c LockTimeoutError']);
  });
});

describe('an acquire that succeeds after its caller gave up', () => {
  test.each([
    ['LockUnavailableError', () => key({ timeoutMs: 50 })],
    ['DeadlineError', () => [deadline(50), key()] as const],
  ])('with %s is released, and runs nothing', async (error, context) => {
    const { log, start } = scene();
    const answer = gate();
    provider.beforeAcquire = () => answer;
    start('caller', context());
    await elapse(50);
    answer.open();
    await flush();
    expect([log, provider.released, [...provider.taken]]).toEqual([[`caller ${error}`], ['k'], []]);
  });

  test('reports a release that fails', async () => {
    const { start } = scene();
    const [answer, onReleaseError] = [gate(), jest.fn()];
    provider.beforeAcquire = () => answer;
    provider.beforeRelease = () => fail('stuck');
    start('caller', key({ timeoutMs: 50, onReleaseError }));
    await elapse(50);
    answer.open();
    await flush();
    expect(onReleaseError.mock.calls).toEqual([[new Error('stuck'), 'k']]);
  });
});

describe('between two processes', () => {
  /** A provider object of its own has a queue of its own, as another process does. */
  const otherProcess = (): LockProvider => ({ tryAcquire: (name) => provider.tryAcquire(name) });

  test("a job that fires on both at once runs once with 'skip'", async () => {
    const runs = [provider, otherProcess()].map((locks) => new Job(locks).run(() => 'ran'));
    expect(await Promise.all(runs)).toEqual(['ran', undefined]);
  });

  test('one with a full queue lets the other have a turn', async () => {
    const order: string[] = [];
    const work = (name: string) => new Promise((done) => setTimeout(done, 10, order.push(name)));
    const calls = Array.from({ length: 200 }, () => within(key(), () => work('full')));
    calls.push(within(key({ provider: otherProcess() }), () => work('other')));
    await elapse(5000);
    await Promise.all(calls);
    expect(order.indexOf('other')).toBeLessThan(50);
  });
});

test('a call is not skipped over a key that only an abandoned attempt has taken', async () => {
  const answers = gate();
  provider.beforeAcquire = () => answers;
  const first = within(key({ timeoutMs: 300 }), () => 'ran').catch((error: unknown) => error);
  await elapse(300);
  expect(await first).toBeInstanceOf(LockUnavailableError);

  const second = new Job(provider).run(() => 'ran');
  answers.open();
  expect(await second).toBe('ran');
  expect(provider.taken.size).toBe(0);
});

test('a list of keys gives up in time, even if the release of those it has taken hangs', async () => {
  const released = gate();
  provider.taken.add('b');
  provider.beforeRelease = () => released;
  const { log, start } = scene();
  start('caller', lock(['a', 'b'], { provider, timeoutMs: 300 }));
  await elapse(410);
  expect(log).toEqual([expect.stringContaining('LockTimeoutError')]);
  released.open();
  await flush();
  expect([...provider.taken]).toEqual(['b']);
});

test('a waiter that is short of time does not stand back from a free key', async () => {
  const { log, start, finish } = scene();
  start('holder', key());
  start('waiter', key({ timeoutMs: 265 }));
  await elapse(250);
  await finish('holder');
  await elapse(50);
  await finish('waiter');
  expect(log).toEqual(['holder in', 'holder out', 'waiter in', 'waiter out']);
});

test('a lease with a signal that is none is released and refused', async () => {
  const release = jest.fn();
  const broken = { tryAcquire: async () => ({ release, signal: new AbortController() as never }) };
  await expect(within(lock('k', { provider: broken }), () => 'ran')).rejects.toMatchObject({
    cause: { message: expect.stringContaining('to be an AbortSignal') as unknown },
  });
  expect(release).toHaveBeenCalledTimes(1);
});
