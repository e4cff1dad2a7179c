/** The toolkit's side of waiting in turn, with a provider that has `acquire`. */
import { ContextVar, deadline, lock, within, type Lease, type LockProvider } from 'context-decorators';
import { snapshot } from 'context-decorators/diagnostics';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeProvider, hang } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';
import { QueueingServer } from './queueing-server.js';

useFakeClockAndCheckForLeaks();

let server: QueueingServer;
let provider: Required<Pick<LockProvider, 'tryAcquire' | 'acquire'>>;
beforeEach(() => {
  server = new QueueingServer();
  provider = server.connect('ours');
});
afterEach(() => {
  expect(snapshot().locks.flatMap(({ waiters }) => waiters)).toEqual([]);
});

const key = (options: Parameters<typeof lock>[1] = {}) => lock('k', { provider, ...options });
const theirs = () => lock('k', { provider: server.connect('theirs'), timeoutMs: Infinity });
const ours = () => server.commands.filter((command) => command.startsWith('ours'));
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

test('a busy key is tried once, and then waited for once, however many callers wait and for however long', async () => {
  const { log, start, finish } = scene();
  start('theirs', theirs());
  for (const name of ['a', 'b']) start(name, key());
  await elapse(9000);
  expect(ours()).toEqual(['ours try', 'ours wait']);
  await finish('theirs', 'a', 'b');
  expect(log.join()).toBe('theirs in,theirs out,a in,a out,b in,b out');
});

test("a process that stalls doesn't blame the provider for an answer that it has yet to read", async () => {
  const answer = gate<undefined>();
  const { log, start } = scene();
  start('stalled', key({ provider: { tryAcquire: async () => await answer }, timeoutMs: 100 }));
  const clock = performance.now.bind(performance);
  jest.spyOn(performance, 'now').mockImplementation(() => clock() + 50);
  await elapse(100);
  answer.open(undefined);
  await flush();
  await elapse(1);
  expect(log).toEqual(['stalled LockTimeoutError']);
});

test('a subclass that overrides tryAcquire alone is polled, so it never waits for another key', async () => {
  class Plain implements LockProvider {
    tryAcquire(name: string) {
      return provider.tryAcquire(name);
    }
    acquire(name: string, options: { signal: AbortSignal }) {
      return provider.acquire(name, options);
    }
  }
  class Prefixed extends Plain {
    override tryAcquire(name: string) {
      return super.tryAcquire(`tenant:${name}`);
    }
  }
  const { log, start, finish } = scene();
  for (const name of ['a', 'b']) start(name, key({ provider: new Prefixed() }));
  await elapse(100);
  await finish('a');
  await elapse(100);
  await finish('b');
  expect(log.join()).toBe('a in,a out,b in,b out');
});

test('a caller that may not wait starts no wait, and is refused at once while others wait', async () => {
  const { log, start, finish } = scene();
  start('theirs', theirs());
  start('first', key({ ifBusy: 'throw' }));
  await flush();
  expect(ours()).toEqual(['ours try']);
  start('patient', key());
  await flush();
  start('second', key({ ifBusy: 'throw' }));
  await flush();
  expect(log).toEqual(['theirs in', 'first LockBusyError', 'second LockBusyError']);
  await finish('theirs', 'patient');
});

test('the process keeps its place when the caller in front leaves, and gives it up with the last', async () => {
  const { log, start, finish } = scene();
  start('theirs', theirs());
  start('aborted', [deadline(10), key()]);
  start('hasty', key({ timeoutMs: 20 }));
  await elapse(19);
  expect(ours()).toEqual(['ours try', 'ours wait']);
  await elapse(1);
  expect(ours()).toEqual(['ours try', 'ours wait', 'ours leave']);
  await finish('theirs');
  expect(log.join()).toBe('theirs in,aborted DeadlineError,hasty LockTimeoutError,theirs out');
});

test.each([2, 20])(
  'offered %d times what it can serve, a key keeps its rate, and another process gets every other turn',
  async (overload) => {
    const served = { ours: 0, theirs: 0 };
    const work = (who: keyof typeof served) => () => sleep(20).then(() => served[who]++);
    const other = server.connect('theirs');
    const endsAt = performance.now() + 1000;
    const steady = (async () => {
      while (performance.now() < endsAt) await within(lock('k', { provider: other }), work('theirs'));
    })();
    const offer = () => void within(key({ timeoutMs: 15 }), work('ours')).catch(() => undefined);
    const offering = setInterval(offer, 20 / overload);
    await elapse(1000);
    clearInterval(offering);
    const result = { ...served };
    await elapse(100);
    await steady;
    expect(result).toEqual({ ours: 25, theirs: 25 });
  },
);

test('a process alone on a key takes it again without a pause', async () => {
  let served = 0;
  const calls = Array.from({ length: 100 }, () => within(key(), () => sleep(10).then(() => served++)));
  await elapse(1000);
  expect(served).toBe(100);
  await Promise.all(calls);
});

describe('a lease that arrives after the wait for it was given up', () => {
  async function giveUpOnOne() {
    const late = gate<Lease>();
    const waits = [late, gate<Lease>()];
    const signals: AbortSignal[] = [];
    provider = {
      tryAcquire: async () => undefined,
      acquire: (_, { signal }) => (signals.push(signal), waits[signals.length - 1]),
    };
    const stage = scene();
    stage.start('hasty', key({ timeoutMs: 10 }));
    await elapse(10);
    return { ...stage, waits, signals, release: jest.fn() };
  }

  test('is released', async () => {
    const { log, waits, release } = await giveUpOnOne();
    waits[0].open({ release });
    await flush();
    expect([log, release.mock.calls.length]).toEqual([['hasty LockTimeoutError'], 1]);
  });

  test('goes to a caller that has come since, whose own wait ends', async () => {
    const { log, start, finish, waits, signals, release } = await giveUpOnOne();
    start('next', key());
    await flush();
    waits[0].open({ release });
    await flush();
    expect([signals[1].aborted, release.mock.calls.length]).toEqual([true, 0]);
    waits[1].fail(new Error('aborted'));
    await finish('next');
    expect([log.join(), release.mock.calls.length]).toEqual(['hasty LockTimeoutError,next in,next out', 1]);
  });
});

test('a wait that fails fails the caller that it was made for, and the next starts again', async () => {
  const { log, errors, start, finish } = scene();
  const cause = new Error('connection lost');
  jest.spyOn(provider, 'acquire').mockRejectedValueOnce(cause);
  start('theirs', theirs());
  for (const name of ['a', 'b']) start(name, key());
  await finish('theirs', 'b');
  expect(log.join()).toBe('theirs in,a LockUnavailableError,theirs out,b in,b out');
  expect(errors.a).toMatchObject({ cause, key: 'k' });
});

test("a provider that can't wait is polled, less often as time passes, until it can again", async () => {
  const { start, finish } = scene();
  const acquire = jest.spyOn(provider, 'acquire').mockResolvedValue(undefined);
  const triesDuring = async (ms: number) => {
    const before = ours().length;
    await elapse(ms);
    return ours().length - before;
  };
  start('theirs', theirs());
  start('a', key({ timeoutMs: Infinity }));
  expect(await triesDuring(500)).toBeGreaterThanOrEqual(22);
  await elapse(4500);
  expect(await triesDuring(500)).toBeLessThanOrEqual(17);
  acquire.mockRestore();
  await elapse(100);
  expect(await triesDuring(5000)).toBe(0);
  await finish('theirs', 'a');
});

test('an attempt that is never answered holds up no one after the caller that it was made for', async () => {
  const { log, start, finish } = scene();
  const polled = new FakeProvider();
  polled.beforeAcquire = () => ((polled.beforeAcquire = undefined), hang());
  start('first', key({ provider: polled, timeoutMs: 100 }));
  start('second', key({ provider: polled }));
  await elapse(100);
  await finish('second');
  expect(log.sort()).toEqual(['first LockUnavailableError', 'second in', 'second out']);
});

test('a provider sees the variables of the first waiter, not those of the holder before it', async () => {
  const tenant = new ContextVar<string>('tenant');
  const seen: string[] = [];
  const reading: LockProvider = { tryAcquire: async () => (seen.push(tenant.get()), { release() {} }) };
  await Promise.all(
    ['a', 'b'].map((name) => within([tenant.provide(name), key({ provider: reading })], flush)),
  );
  expect(seen).toEqual(['a', 'b']);
});

describe('heldBy', () => {
  const refusals = async (count: number, options: Parameters<typeof lock>[1], keyOf = (_: number) => 'k') => {
    const calls = Array.from({ length: count }, (_, index) =>
      within(lock(keyOf(index), options), () => fail('It ran.')).catch((error: unknown) => error),
    );
    await elapse(150);
    return (await Promise.all(calls)) as { name: string; heldBy?: string }[];
  };
  const busy = (holderOf: () => Promise<string>) => ({
    tryAcquire: async () => undefined,
    holderOf: jest.fn(holderOf),
  });

  test.each([{ timeoutMs: 50 }, { ifBusy: 'throw' } as const])(
    'comes from the provider, which is asked once for a crowd: %j',
    async (options) => {
      const asked = busy(() => sleep(5).then(() => 'web-1:42'));
      const errors = await refusals(100, { provider: asked, ...options });
      expect(new Set(errors.map(({ heldBy }) => heldBy))).toEqual(new Set(['web-1:42']));
      expect(asked.holderOf).toHaveBeenCalledTimes(1);
    },
  );

  test('is asked for 20 keys a second at most', async () => {
    const asked = busy(async () => 'web-1:42');
    await refusals(100, { provider: asked, ifBusy: 'throw' }, String);
    expect(asked.holderOf).toHaveBeenCalledTimes(20);
    await elapse(1000);
    expect(await refusals(1, { provider: asked, ifBusy: 'throw' })).toMatchObject([{ heldBy: 'web-1:42' }]);
  });

  test.each([hang, () => fail('broken'), async () => fail('broken')])(
    'is left out if that fails (%#)',
    async (holderOf) => {
      const errors = await refusals(1, { provider: busy(holderOf), timeoutMs: 50 });
      expect(errors).toMatchObject([{ name: 'LockTimeoutError', heldBy: undefined }]);
    },
  );
});
