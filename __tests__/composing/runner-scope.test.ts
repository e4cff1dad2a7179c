import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { bulkhead } from 'cockatiel';
import {
  abortOn,
  ContextError,
  ContextVar,
  currentSignal,
  deadline,
  detached,
  fromCallback,
  lock,
  LockBusyError,
  Mutex,
  Semaphore,
  withContext,
  within,
} from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

const user = new ContextVar<string>('user');
const extra = new ContextVar<string>('extra');
const timedOut = new Error('timed out');
const isFree = (key: string) =>
  detached(() => within(lock(key, { ifBusy: 'throw' }), () => true)).catch((error: unknown) => {
    expect(error).toBeInstanceOf(LockBusyError);
    return false;
  });

describe('behind a queue', () => {
  type Use = (body: () => never) => unknown;
  /** What three callers read, of whom the last has no variable. The first starts the others. */
  function readsBehindBulkhead(use: Use) {
    const policy = bulkhead(1, 10);
    const queued = fromCallback((body) => policy.execute(() => use(body)));
    const read = async () => flush().then(() => `${String(user.peek())} ${String(extra.peek())}`);
    return Promise.all([
      within([user.provide('a'), queued], read),
      within([user.provide('b'), queued], read),
      within(queued, read),
    ]);
  }

  test("a body sees its own call's variables, and none if that had none", async () => {
    const reads = await readsBehindBulkhead((body) => body());
    expect(reads).toEqual(['a undefined', 'b undefined', 'undefined undefined']);
  });

  test('within(context, body) in the callback adds to its own call', async () => {
    const reads = await readsBehindBulkhead((body) => within(extra.provide('x'), body));
    expect(reads).toEqual(['a x', 'b x', 'undefined x']);
  });

  test('detached(body) in the callback leaves it', async () => {
    expect(new Set(await readsBehindBulkhead(detached))).toEqual(new Set(['undefined undefined']));
  });

  describe('a context that the callback opens in another form', () => {
    type Add = (task: () => unknown) => Promise<unknown>;
    async function outcomesOf(use: (add: Add, body: () => never) => unknown) {
      const policy = bulkhead(1, 10);
      const queued = fromCallback(async (body) => use((task) => policy.execute(task), body));
      const read = async () => flush().then(() => `${user.get()} ${String(extra.peek())}`);
      const call = (name: string) => within([user.provide(name), queued], read).catch(String);
      return Promise.all([call('a'), call('b')]);
    }

    test.each<[string, Parameters<typeof outcomesOf>[0]]>([
      ['around the queue', (add, body) => within(extra.provide('x'), () => add(body))],
      ['in the task', (add, body) => add(() => within(extra.provide('x'), () => body()))],
      [
        'around a task that resumes',
        (add, body) => within(extra.provide('x'), () => add(() => within([], body))),
      ],
    ])('%s fails the call that waits, which would lose it', async (_name, use) => {
      expect(await outcomesOf(use)).toEqual([
        'a x',
        expect.stringMatching(/^ContextError: .* next to a queue/),
      ]);
    });

    test('around a task that is bound to its caller applies', async () => {
      const outcomes = await outcomesOf((add, body) =>
        within(extra.provide('x'), () => add(AsyncResource.bind(body))),
      );
      expect(outcomes).toEqual(['a x', 'b x']);
    });

    test('for other work, before the queue, does no harm', async () => {
      const outcomes = await outcomesOf((add, body) =>
        within(extra.provide('x'), flush).then(() => add(body)),
      );
      expect(outcomes).toEqual(['a undefined', 'b undefined']);
    });
  });

  test('a body is outside the lock and the signal of the call that woke the queue', async () => {
    const policy = bulkhead(1, 10);
    const queued = fromCallback((body) => policy.execute(body));
    const [leave, controller] = [gate(), new AbortController()];
    const first = within([abortOn(controller.signal), lock('k')], async () => {
      await within(queued, async () => flush().then(() => controller.abort()));
      await leave;
    });
    const second = within([queued, () => lock('k', { ifBusy: 'throw' })], () => 'entered');
    await expect(second).rejects.toThrow(LockBusyError);
    leave.open();
    await first;
  });

  test('a body that is started from inside other contexts sees none of them', async () => {
    let start = () => undefined as unknown;
    const parked = fromCallback((body) => new Promise((resolve) => (start = () => resolve(body()))));
    const read = within([user.provide('own'), parked], () => [user.peek(), extra.peek()]);
    within([user.provide('other'), extra.provide('other')], () => start());
    expect(await read).toEqual(['own', undefined]);
  });

  test("a body that starts its own next run doesn't pass on what it has opened", () => {
    let again = () => undefined as unknown;
    let runs = 0;
    const runner = fromCallback((body) => (again = body)());
    const read = () => (runs++ ? extra.peek() : within(extra.provide('first run'), () => again()));
    expect(within(runner, read)).toBeUndefined();
  });
});

describe('what the callback opens around the body applies', () => {
  test.each<[string, (body: () => never) => unknown, string]>([
    ['a variable', (body) => within(extra.provide('x'), () => body()), 'a x'],
    ['detached', (body) => detached(() => body()), 'undefined undefined'],
    [
      'another runner',
      (body) => within([extra.provide('x'), fromCallback((inner) => inner())], () => body()),
      'a x',
    ],
  ])('%s', async (_name, use, expected) => {
    const runner = fromCallback((body) => flush().then(() => use(body)));
    const read = () => `${String(user.peek())} ${String(extra.peek())}`;
    expect(await within([user.provide('a'), runner], read)).toBe(expected);
  });

  test("another library's store, also behind a queue", async () => {
    const storage = new AsyncLocalStorage<string>();
    const policy = bulkhead(1, 10);
    const call = (name: string) => {
      const runner = fromCallback((body) => policy.execute(() => storage.run(name, body)));
      return within([user.provide(name), runner], async () => `${user.get()} ${String(storage.getStore())}`);
    };
    expect(await Promise.all([call('a'), call('b')])).toEqual(['a a', 'b b']);
  });
});

describe('a body that its runner leaves behind', () => {
  const racing = (limit: Promise<unknown>) =>
    fromCallback((body) => Promise.race([body() as Promise<unknown>, limit]));

  test('keeps every lock around it until it has settled, though the caller has its error', async () => {
    const [limit, finish] = [gate(), gate()];
    const call = within([lock('outer'), lock('inner'), racing(limit)], async () => {
      await finish;
      return within(lock('outer', { ifBusy: 'throw' }), () => 'still inside');
    });
    limit.fail(timedOut);
    await expect(call).rejects.toBe(timedOut);
    expect([await isFree('outer'), await isFree('inner')]).toEqual([false, false]);
    finish.open();
    await flush();
    expect([await isFree('outer'), await isFree('inner')]).toEqual([true, true]);
  });

  test("keeps the call's own locks that aren't re-entrant if the runner failed", async () => {
    const [limit, finish, mutex, semaphore] = [gate(), gate(), new Mutex(), new Semaphore(2)];
    const holds = [mutex.hold(), semaphore.hold(), lock('k', { reentrant: false })] as const;
    const call = within([...holds, racing(limit)], () => finish);
    limit.fail(timedOut);
    await expect(call).rejects.toBe(timedOut);
    expect([mutex.available, semaphore.available, await isFree('k')]).toEqual([0, 1, false]);
    finish.open();
    await flush();
    expect([mutex.available, semaphore.available, await isFree('k')]).toEqual([1, 2, true]);
  });

  test("doesn't keep the Mutex of the call that queued it, for which it waits", async () => {
    const [mutex, done] = [new Mutex(), gate()];
    class Job {
      @withContext(() => [racing(gate()), mutex.hold()]) async run(isFirst: boolean) {
        if (isFirst) void this.run(false).then(() => done.open());
      }
    }
    await new Job().run(true);
    await done;
    expect(mutex.available).toBe(1);
  });

  test("doesn't keep the Mutex of a caller", async () => {
    const [mutex, limit] = [new Mutex(), gate()];
    const call = within([mutex.hold()], () => within([racing(limit)], () => gate()));
    limit.fail(timedOut);
    await expect(call).rejects.toBe(timedOut);
    expect(mutex.available).toBe(1);
  });

  test('has its signal aborted with the error of a runner that failed', async () => {
    const [limit, finish, seen] = [gate(), gate(), gate<unknown>()];
    const call = within(racing(limit), () => finish.then(() => seen.open(currentSignal()?.reason)));
    limit.fail(timedOut);
    await expect(call).rejects.toBe(timedOut);
    finish.open();
    expect(await seen).toBe(timedOut);
  });

  test('is not aborted by a runner that fulfilled, and is still inside its lock', async () => {
    const [finish, seen] = [gate(), gate<unknown>()];
    const refresh = async () => {
      await finish;
      seen.open([currentSignal()?.aborted, await within(lock('k', { ifBusy: 'throw' }), () => 'inside')]);
    };
    expect(await within([lock('k'), racing(Promise.resolve('stale'))], refresh)).toBe('stale');
    expect(await isFree('k')).toBe(false);
    finish.open();
    expect(await seen).toEqual([false, 'inside']);
    await flush();
    expect(await isFree('k')).toBe(true);
  });

  test('leaves no unhandled rejection after its runner has failed', async () => {
    const finish = gate();
    const careless = fromCallback(async (body) => {
      body();
      throw timedOut;
    });
    const unhandled = await unhandledRejectionsOf(async () => {
      await expect(within(careless, () => finish)).rejects.toBe(timedOut);
      finish.fail(new Error('aborted'));
    });
    expect(unhandled).toEqual([]);
  });

  test("doesn't hide its failure from a runner that fulfilled and doesn't listen", async () => {
    const failure = new Error('refresh failed');
    const careless = fromCallback((body) => void body());
    const start = () => void within(careless, () => Promise.reject(failure));
    expect(await unhandledRejectionsOf(start)).toEqual([failure]);
  });
});

describe('a body that starts after its runner has settled', () => {
  async function startLate(contexts: ReturnType<typeof lock>[], outcome: () => unknown) {
    let late = () => undefined as unknown;
    const runner = fromCallback(async (body) => {
      late = body;
      return outcome();
    });
    await within([...contexts, runner], async () => ['ran', currentSignal()?.reason as unknown]).catch(
      String,
    );
    return late();
  }
  const failing = () => Promise.reject(timedOut);

  test('runs, and is aborted only if the runner failed', async () => {
    expect(await startLate([], () => 'later')).toEqual(['ran', undefined]);
    expect(await startLate([], failing)).toEqual(['ran', timedOut]);
  });

  test("doesn't run once the lock around it has been released", async () => {
    await expect(startLate([lock('k')], failing)).rejects.toBe(timedOut);
    await expect(startLate([lock('k')], () => 'later')).rejects.toThrow(ContextError);
  });
});

test('a signal that a body has handed out still aborts at the enclosing deadline', async () => {
  jest.useFakeTimers();
  try {
    const runner = fromCallback((body) => body());
    await within(deadline(100), async () => {
      const signal = await within([runner, runner], async () => currentSignal());
      jest.advanceTimersByTime(100);
      expect(signal?.reason).toMatchObject({ code: 'ERR_DEADLINE' });
    });
  } finally {
    jest.useRealTimers();
  }
});
