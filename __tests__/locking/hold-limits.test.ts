/** How long a key stays taken: `minHoldMs`, `maxHoldMs`, and a body that its runner leaves behind. */
import {
  abortOn,
  ContextVar,
  currentSignal,
  fencingToken,
  fromCallback,
  lock,
  LockLostError,
  within,
} from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeDatabase } from './fake-database.js';
import { FakeProvider } from './fake-provider.js';
import { elapse, scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Options = Parameters<typeof lock>[1];

describe.each(['in the process', 'with a provider'])('%s', (where) => {
  let provider: FakeProvider | undefined;
  const key = (options: Options = {}) => lock('k', { provider, ...options });
  const isFree = () => within(key({ ifBusy: 'throw' }), () => true).catch(() => false);
  beforeEach(() => {
    provider = where === 'with a provider' ? new FakeProvider() : undefined;
  });
  afterEach(() => {
    expect([...(provider?.taken ?? [])]).toEqual([]);
  });

  describe('minHoldMs', () => {
    test.each([() => 'done', () => fail('body')])('keeps the key, but not the call (%#)', async (body) => {
      const { log, start, finish } = scene();
      await within(key({ minHoldMs: 100 }), body).catch(() => undefined);
      start('next', key());
      await elapse(99);
      expect([log, await isFree(), provider?.released ?? []]).toEqual([[], false, []]);
      await elapse(1);
      expect(log).toEqual(['next in']);
      await finish('next');
      expect(await isFree()).toBe(true);
    });

    test('counts from the start of the body, and adds nothing to a longer one', async () => {
      const { start, finish } = scene();
      start('first', key());
      start('short', key({ minHoldMs: 100 }));
      await elapse(200);
      await finish('first', 'short');
      expect(await isFree()).toBe(false);
      start('long', key({ minHoldMs: 100 }));
      await elapse(250);
      await finish('long');
      expect(await isFree()).toBe(true);
    });

    test('of a nested call, or of one in a transaction, outlasts what is around it', async () => {
      const { tx } = new FakeDatabase();
      const inner = () => within(key({ minHoldMs: 100 }), () => undefined);
      for (const around of [() => within(key(), inner), () => tx(inner)]) {
        await around();
        expect(await isFree()).toBe(false);
        await elapse(100);
        expect(await isFree()).toBe(true);
      }
    });

    test('keeps nothing for a call that never ran', async () => {
      const { start, finish } = scene();
      start('holder', key());
      start('list', lock(['a', 'k'], { provider, minHoldMs: 100, timeoutMs: 10 }));
      await elapse(10);
      await finish('holder');
      expect(await within(lock(['a', 'k'], { provider, ifBusy: 'throw' }), () => 'free')).toBe('free');
    });

    test('keeps the process alive only while someone waits', async () => {
      const { start } = scene();
      const timers = jest.spyOn(globalThis, 'setTimeout');
      await within(key({ minHoldMs: 100 }), () => undefined);
      const minimum = timers.mock.results.at(-1)?.value as NodeJS.Timeout;
      const refs = [minimum.hasRef()];
      start('waiter', key({ timeoutMs: 10 }));
      refs.push(minimum.hasRef());
      await elapse(10);
      expect([...refs, minimum.hasRef()]).toEqual([false, true, false]);
      await elapse(90);
    });
  });

  describe('maxHoldMs', () => {
    test('aborts the signal and passes the key on, and the call fails when its body ends', async () => {
      const { log, errors, start, finish } = scene();
      let reason: unknown;
      start('stuck', key({ maxHoldMs: 100 }), () => (reason = currentSignal()?.reason));
      for (const name of ['next', 'last']) start(name, key());
      await elapse(99);
      expect(log).toEqual(['stuck in']);
      await elapse(1);
      await finish('stuck');
      expect(log).toEqual(['stuck in', 'next in', 'stuck out', 'stuck LockLostError']);
      expect(errors.stuck).toBe(reason);
      expect(errors.stuck).toMatchObject({
        key: 'k',
        message: expect.stringContaining('100 ms (maxHoldMs)') as unknown,
      });
      await finish('next', 'last');
    });

    test('counts no wait, and leaves no timer', async () => {
      const { log, start, finish } = scene();
      start('first', key());
      start('second', key({ maxHoldMs: 100 }));
      await elapse(200);
      await finish('first', 'second');
      expect(log.at(-1)).toBe('second out');
    });

    test('gives a waiter neither the abort nor the variables of the holder before it', async () => {
      // A fake timer's callback doesn't run in the scope that set it.
      jest.useRealTimers();
      const [request, user, leave] = [new AbortController(), new ContextVar<string>('user'), gate()];
      const first = within([abortOn(request.signal), user.provide('alice'), key()], () => leave);
      const seen: unknown[] = [];
      const second = within(key({ maxHoldMs: 1 }), () => {
        const signal = currentSignal() as AbortSignal;
        seen.push(signal.aborted);
        return signal.aborted || new Promise((end) => (signal.onabort = () => end(seen.push(user.peek()))));
      }).catch((error: unknown) => error);
      await flush();
      request.abort(new Error('the first client has left'));
      leave.open();
      const [, error] = await Promise.all([first, second]);
      jest.useFakeTimers();
      expect([seen, error]).toEqual([[false, undefined], expect.any(LockLostError)]);
    });

    test('is the earliest of those in a transaction, with one timer', async () => {
      const { log, start, watch, body, finish } = scene();
      const call = new FakeDatabase().tx(async () => {
        for (const maxHoldMs of [300, 100, 200]) await within(key({ maxHoldMs }), () => undefined);
        await body('transaction');
      });
      watch('transaction', call);
      await flush();
      expect(jest.getTimerCount()).toBe(1);
      start('next', key());
      await elapse(99);
      expect(log).toEqual(['transaction in']);
      await elapse(1);
      await finish('next', 'transaction');
      expect(log.slice(1).join()).toBe('next in,next out,transaction out,transaction LockLostError');
    });

    test('fails a call with reentrant: false too', async () => {
      const { log, start, finish } = scene();
      start('stuck', key({ maxHoldMs: 100, reentrant: false }));
      await elapse(100);
      expect(await isFree()).toBe(true);
      await finish('stuck');
      expect(log.at(-1)).toBe('stuck LockLostError');
    });

    test('takes the key from the calls nested in the holder, also after that has ended', async () => {
      const { log, start, finish } = scene();
      await within(key({ maxHoldMs: 100 }), () =>
        ['running', 'waiting'].forEach((name) => start(name, key())),
      );
      start('next', key());
      await elapse(100);
      expect(log).toContain('waiting LockLostError');
      await finish('running');
      expect(await isFree()).toBe(false);
      await finish('next');
      expect(log.sort().join()).toBe(
        'next in,next out,running LockLostError,running in,running out,waiting LockLostError',
      );
    });

    test('of a nested call takes the key from that call alone', async () => {
      const { log, start, finish } = scene();
      const outer = within(key(), async () => {
        start('stuck', key({ maxHoldMs: 100 }));
        return await within(key(), () => currentSignal()?.aborted ?? false);
      });
      await elapse(100);
      expect([await outer, await isFree()]).toEqual([false, true]);
      await finish('stuck');
      expect(log.at(-1)).toBe('stuck LockLostError');
    });

    describe.each(['above the transaction', 'inside it'])('with the lock %s', (order) => {
      const run = ({ tx }: FakeDatabase, body: () => unknown) =>
        order === 'inside it'
          ? tx(() => within(key({ maxHoldMs: 100 }), () => undefined).then(body))
          : within(key({ maxHoldMs: 100 }), () => tx(body));

      test('dooms the transaction', async () => {
        const { log, body, watch, finish } = scene();
        const database = new FakeDatabase();
        watch(
          'stuck',
          run(database, () => body('stuck')),
        );
        await flush();
        await elapse(100);
        expect(await isFree()).toBe(true);
        await finish('stuck');
        expect([log.at(-1), database.log]).toEqual(['stuck LockLostError', ['ROLLBACK']]);
      });

      test('waits for a COMMIT that is in flight', async () => {
        const [database, answer] = [new FakeDatabase(), gate()];
        database.beforeEnd = () => answer;
        const call = run(database, () => 'saved');
        await flush();
        await elapse(1000);
        expect(await isFree()).toBe(false);
        answer.open();
        expect([await call, database.log]).toEqual(['saved', ['COMMIT']]);
      });
    });

    test('takes the key after that COMMIT, from a body that goes on', async () => {
      const { log, body, watch, finish } = scene();
      const [database, answer] = [new FakeDatabase(), gate()];
      database.beforeEnd = () => answer;
      watch(
        'slow',
        within(key({ maxHoldMs: 100 }), () => database.tx(() => undefined).then(() => body('slow'))),
      );
      await flush();
      await elapse(1000);
      answer.open();
      await flush();
      await elapse(1);
      expect(await isFree()).toBe(true);
      await finish('slow');
      expect([log.at(-1), database.log]).toEqual(['slow LockLostError', ['COMMIT']]);
    });
  });
});

test('a lease with releaseAfter is left to its server for the rest of minHoldMs, unless it is lost', async () => {
  const [release, releaseAfter, loss] = [jest.fn(), jest.fn(), new AbortController()];
  const provider = { tryAcquire: async () => ({ release, releaseAfter, signal: loss.signal }) };
  await within(lock('k', { provider, minHoldMs: 100 }), () => jest.advanceTimersByTime(30));
  expect([releaseAfter.mock.calls, release.mock.calls]).toEqual([[[70]], []]);
  await expect(within(lock('k', { provider, minHoldMs: 100 }), () => loss.abort())).rejects.toThrow(
    LockLostError,
  );
  expect([releaseAfter.mock.calls.length, release.mock.calls.length]).toEqual([1, 1]);
});

test.each([{ minHoldMs: 100 }, { maxHoldMs: 100 }])(
  'a release that fails after %j is reported',
  async (limit) => {
    const { start, finish } = scene();
    const [provider, onReleaseError] = [new FakeProvider(), jest.fn()];
    provider.beforeRelease = () => fail('stuck');
    start('holder', lock('k', { provider, onReleaseError, ...limit }));
    await finish(...(limit.minHoldMs ? ['holder'] : []));
    await elapse(100);
    expect(onReleaseError.mock.calls).toEqual([[new Error('stuck'), 'k']]);
    await finish('holder');
  },
);

describe('a body that its runner leaves behind', () => {
  const leaving = (before: () => unknown = () => undefined) =>
    fromCallback(async (body) => {
      void Promise.resolve(body()).catch(() => undefined);
      before();
      return 'early';
    });

  test("stays inside the lock, with its lease's token and signal, while the manager serves another block", async () => {
    const { log, body, start, finish } = scene();
    const provider = new FakeProvider();
    const manager = lock('k', { provider });
    const seen: unknown[] = [];
    const look = async () => {
      seen.push(await within(lock('k', { provider, ifBusy: 'throw' }), () => fencingToken('k')));
      provider.lose('k');
      seen.push(currentSignal()?.reason);
    };
    expect(await within([manager, leaving()], () => body('behind', look))).toBe('early');
    start('next', manager);
    await finish('next', 'behind');
    expect(log).toEqual(['behind in', 'behind out', 'next in', 'next out']);
    expect(seen).toEqual([1n, expect.any(LockLostError)]);
  });

  test('hides no loss from the caller, and its release is reported if that fails', async () => {
    const { body, finish } = scene();
    const [provider, onReleaseError] = [new FakeProvider(), jest.fn()];
    provider.beforeRelease = () => fail('stuck');
    const contexts = [lock('k', { provider, onReleaseError }), leaving(() => provider.lose('k'))] as const;
    await expect(within(contexts, () => body('behind'))).rejects.toThrow(LockLostError);
    expect(provider.released).toEqual([]);
    await finish('behind');
    expect(onReleaseError.mock.calls).toEqual([[new Error('stuck'), 'k']]);
  });

  test('loses the key at maxHoldMs', async () => {
    const { log, body, start, finish } = scene();
    await within([lock('k', { maxHoldMs: 100 }), leaving()], () => body('behind'));
    start('next', lock('k'));
    await elapse(100);
    await finish('next', 'behind');
    expect(log).toEqual(['behind in', 'next in', 'next out', 'behind out']);
  });
});
