/** The toolkit's side of holding a lease: its token, its loss and its release. */
import { once, EventEmitter } from 'node:events';
import {
  currentSignal,
  detached,
  fencingToken,
  lock,
  LockLostError,
  within,
  type LockProvider,
} from 'context-decorators';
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
const errorOf = (call: Promise<unknown>) =>
  call.then(
    () => fail('Expected it to reject.'),
    (error: unknown) => error as Error & { suppressed?: unknown },
  );

describe('a lost lease', () => {
  test('aborts the signal, and fails the call once its body has ended', async () => {
    const { log, errors, start, finish } = scene();
    const cause = new Error('expired');
    let reason: unknown;
    start('holder', key(), () => (reason = currentSignal()?.reason));
    start('next', key());
    await flush();
    provider.lose('k', cause);
    await finish('next', 'holder');
    expect(log.slice(0, 2)).toEqual(['holder in', 'holder out']);
    expect(Object.keys(errors)).toEqual(['holder']);
    expect(errors.holder).toBeInstanceOf(LockLostError);
    expect(errors.holder).toMatchObject({ code: 'ERR_LOCK_LOST', cause });
    expect(errors.holder).toBe(reason);
    expect(provider.released).toEqual(['k', 'k']);
  });

  test('fails a call with reentrant: false too, whose body has no signal', async () => {
    const seen: unknown[] = [];
    const call = within(key({ reentrant: false }), () => (provider.lose('k'), seen.push(currentSignal())));
    await expect(call).rejects.toThrow(LockLostError);
    expect(seen).toEqual([undefined]);
  });

  test("is attached to the body's own error", async () => {
    const own = new Error('body');
    expect(await errorOf(within(key(), () => (provider.lose('k'), fail(own))))).toBe(own);
    expect(own.cause).toBeInstanceOf(LockLostError);
  });

  test("replaces the AbortError that it causes in one of Node's own functions", async () => {
    const call = errorOf(within(key(), () => once(new EventEmitter(), 'never', { signal: currentSignal() })));
    await flush();
    provider.lose('k');
    expect(await call).toBeInstanceOf(LockLostError);
  });

  test('fails the nested calls that run, wait or come later', async () => {
    const { log, start, finish } = scene();
    const call = within(key(), async () => {
      for (const name of ['running', 'waiting']) start(name, key());
      provider.lose('k');
      await finish('running');
      start('later', lock('other'));
      await flush();
    });
    await expect(call).rejects.toThrow(LockLostError);
    expect(log.join()).toBe(
      'running in,waiting LockLostError,running out,running LockLostError,later LockLostError',
    );
  });

  test('starts no nested call that was still waiting when its holder ended', async () => {
    const { log, start, finish } = scene();
    await within(key(), () => ['running', 'waiting'].forEach((name) => start(name, key())));
    provider.lose('k');
    await finish('running', 'waiting');
    expect(log.sort()).toEqual([
      'running LockLostError',
      'running in',
      'running out',
      'waiting LockLostError',
    ]);
    expect(provider.released).toEqual(['k']);
  });

  test('starts no body if it is lost by the time it arrives', async () => {
    const { log, start, finish } = scene();
    const release = jest.fn();
    start(
      'caller',
      key({ provider: { tryAcquire: async () => ({ release, signal: AbortSignal.abort() }) } }),
    );
    await finish('caller');
    expect(log).toEqual(['caller LockLostError']);
    expect(release).toHaveBeenCalledTimes(1);
  });

  test("ends a list's wait for its next key", async () => {
    const { log, start } = scene();
    provider.taken.add('b');
    start('list', lock(['a', 'b'], { provider }));
    await elapse(100);
    provider.lose('a');
    await flush();
    expect([log, provider.released]).toEqual([['list LockLostError'], ['a']]);
  });

  test("doesn't touch the lock around it", async () => {
    const outer = within(lock('outer', { provider }), async () => {
      await expect(within(key(), () => provider.lose('k'))).rejects.toThrow(LockLostError);
      return currentSignal()?.aborted;
    });
    expect(await outer).toBe(false);
  });

  test('is noticed when only the release finds it out', async () => {
    provider.beforeRelease = () => provider.lose('k');
    await expect(within(key(), () => 'ran')).rejects.toThrow(LockLostError);
  });

  test('is noticed when only a fresh read of its signal finds it out', async () => {
    const controller = new AbortController();
    let isOverdue = false;
    const lease = {
      release: () => undefined,
      get signal() {
        if (isOverdue) controller.abort();
        return controller.signal;
      },
    };
    const call = within(key({ provider: { tryAcquire: async () => lease } }), () => (isOverdue = true));
    await expect(call).rejects.toThrow(LockLostError);
  });

  test('is noticed through its signal if the lease has an onLoss of its own', async () => {
    const controller = new AbortController();
    const lease = { release() {}, signal: controller.signal, onLoss: () => () => undefined };
    const call = within(key({ provider: { tryAcquire: async () => lease } }), () => controller.abort());
    await expect(call).rejects.toThrow(LockLostError);
  });

  test('means nothing once it has been released', async () => {
    const signal = await within(key(), () => currentSignal());
    provider.lose('k');
    expect(signal?.aborted).toBe(false);
  });
});

describe('a release', () => {
  test('is over before the call returns and before the next caller asks', async () => {
    const { log, start, finish } = scene();
    const releasing = gate();
    provider.beforeRelease = () => releasing;
    void within(key(), () => undefined).then(() => log.push('returned'));
    start('next', key());
    await elapse(100);
    expect([log, provider.attempts.length]).toEqual([[], 1]);
    releasing.open();
    await finish('next');
    expect(log.sort()).toEqual(['next in', 'next out', 'returned']);
  });

  test('that fails after a good body goes to onReleaseError for each key, and the result stands', async () => {
    const onReleaseError = jest.fn();
    const stuck = new Error('stuck');
    provider.beforeRelease = () => fail(stuck);
    expect(await within(lock(['a', 'b'], { provider, onReleaseError }), () => 'result')).toBe('result');
    expect(onReleaseError.mock.calls).toEqual([
      [stuck, 'a'],
      [stuck, 'b'],
    ]);
  });

  test.each([
    ['there is no onReleaseError', undefined],
    ['onReleaseError throws', () => fail('handler')],
    ['onReleaseError rejects', async () => fail('handler')],
  ])('that fails is logged if %s', async (_, onReleaseError) => {
    const logged = jest.spyOn(console, 'error').mockImplementation();
    provider.beforeRelease = () => fail('stuck');
    expect(await within(key({ onReleaseError }), () => 'result')).toBe('result');
    await flush();
    expect(logged.mock.calls.map((args): unknown => args.at(-1))).toEqual([
      new Error(onReleaseError ? 'handler' : 'stuck'),
    ]);
  });

  test("that fails after a failed body is attached to the body's error", async () => {
    const [own, stuck, onReleaseError] = [new Error('body'), new Error('stuck'), jest.fn()];
    provider.beforeRelease = () => fail(stuck);
    expect(await errorOf(within(key({ onReleaseError }), () => fail(own)))).toBe(own);
    expect(own.cause).toBe(stuck);
    expect(onReleaseError).not.toHaveBeenCalled();
  });

  test('that hangs is given up after 10 s', async () => {
    const onReleaseError = jest.fn();
    provider.beforeRelease = hang;
    const call = within(key({ onReleaseError }), () => 'result');
    await flush();
    await elapse(10_000);
    expect(await call).toBe('result');
    expect(onReleaseError.mock.calls).toEqual([
      [new Error('The release of the lock "k" got no answer.'), 'k'],
    ]);
  });

  test('that throws at once still frees the queue', async () => {
    const throwing: LockProvider = { tryAcquire: async () => ({ release: () => fail('stuck') }) };
    const onReleaseError = jest.fn();
    const calls = [1, 2].map((n) => within(key({ provider: throwing, onReleaseError }), () => n));
    expect(await Promise.all(calls)).toEqual([1, 2]);
    expect(onReleaseError).toHaveBeenCalledTimes(2);
  });
});

describe('fencingToken', () => {
  test("gives each key's token, also in nested calls, which take no lease of their own", async () => {
    const read = () => [fencingToken('7'), fencingToken(7), fencingToken('k'), fencingToken('other')];
    const seen = await within(lock(['k', 7], { provider }), async () => [
      read(),
      await within([key(), lock('k'), lock('other')], read),
    ]);
    expect(seen).toEqual(Array(2).fill([1n, 1n, 2n, undefined]));
    expect(provider.attempts).toHaveLength(2);
  });

  test('gives each holder its own', async () => {
    expect(await Promise.all([1, 2].map(() => within(key(), () => fencingToken('k'))))).toEqual([1n, 2n]);
  });

  test('gives undefined outside the lock, after it, when detached, and without a scope or a token', async () => {
    const read = () => fencingToken('k');
    const later = gate();
    const [late] = await within(key(), () => [later.then(read)]);
    later.open();
    const tokenless: LockProvider = { tryAcquire: async () => ({ release: () => undefined }) };
    expect([
      read(),
      await late,
      await within(key(), () => detached(read)),
      await within(key({ reentrant: false }), read),
      await within(key({ provider: tokenless }), read),
    ]).toEqual(Array(5).fill(undefined));
  });
});
