import { ContextError, contextManager, withContext, within } from 'context-decorators';
import { gate } from '../support/gate.js';
import { fail, thrownBy } from '../support/recorder.js';

function logging() {
  const log: string[] = [];
  const step = contextManager(function* step(label: string, extra?: unknown) {
    log.push(`setup ${label}`);
    try {
      yield extra ?? label;
    } finally {
      log.push(`cleanup ${label}`);
    }
  });
  return { log, step };
}

test('the generator starts at enter, with the arguments of the factory, and yields the value', () => {
  const { log, step } = logging();
  const manager = step('a');
  log.push('made');
  within(manager, (value) => log.push(`body ${value as string}`));
  expect(log).toEqual(['made', 'setup a', 'body a', 'cleanup a']);
});

test('a factory kept on an object gets it as `this`', () => {
  const pool = {
    size: 3,
    borrow: contextManager(function* (this: { size: number }) {
      yield this.size;
    }),
  };
  expect(within(pool.borrow(), (size) => size)).toBe(3);
});

test('a promise that a sync generator yields is awaited, and cleanup runs if it rejects', async () => {
  const { log, step } = logging();
  expect(await within(step('a', Promise.resolve(7)), async (value) => value)).toBe(7);
  await expect(within(step('b', Promise.reject(new Error('open'))), async () => 1)).rejects.toThrow('open');
  expect(log).toEqual(['setup a', 'cleanup a', 'setup b', 'cleanup b']);
});

test('a cleanup that throws after a yielded promise rejected keeps the rejection as its cause', async () => {
  const rejection = new Error('open');
  const broken = contextManager(function* () {
    try {
      yield Promise.reject(rejection);
    } finally {
      fail('cleanup');
    }
  });
  await expect(within(broken(), () => 1)).rejects.toMatchObject({ message: 'cleanup', cause: rejection });
});

test('decorate makes a fresh manager for each call, overlapping or not', async () => {
  const { log, step } = logging();
  class Service {
    @step.decorate('a')
    async work(until: Promise<void>) {
      await until;
    }
  }
  const until = gate();
  const calls = [new Service().work(until), new Service().work(until)];
  until.open();
  await Promise.all(calls);
  expect(log).toEqual(['setup a', 'setup a', 'cleanup a', 'cleanup a']);
});

test('decorate takes a class among its arguments', () => {
  class HttpError extends Error {}
  const seen: unknown[] = [];
  const noting = contextManager(function* (...args: unknown[]) {
    yield seen.push(args);
  });
  class Service {
    @noting.decorate(HttpError)
    @noting.decorate(HttpError, 3, 100)
    @noting.decorate(HttpError, 'label', { retries: 3 })
    work() {}
  }
  new Service().work();
  expect(seen).toEqual([[HttpError], [HttpError, 3, 100], [HttpError, 'label', { retries: 3 }]]);
});

describe('misuse', () => {
  test('a manager that is reused names the method and the fix, and its first use is unharmed', async () => {
    const { log, step } = logging();
    const shared = step('a');
    class Service {
      @withContext(() => shared)
      async work(until?: Promise<void>) {
        await until;
      }
    }
    const until = gate();
    const first = new Service().work(until);
    await expect(new Service().work()).rejects.toThrow(/^Service.work: .* entered already. Make a new one/);
    expect(log).toEqual(['setup a']);
    until.open();
    await first;
    await expect(new Service().work()).rejects.toThrow(ContextError);
    expect(log).toEqual(['setup a', 'cleanup a']);
  });

  test('an async manager is single-use too', async () => {
    const manager = contextManager(async function* () {
      yield;
    })();
    await within(manager, () => 1);
    await expect(within(manager, () => 1)).rejects.toThrow('entered already');
  });

  test('not yielding once is a fresh ContextError with a code, which names the generator and the method', () => {
    const yielding = contextManager(function* repeat(times: number) {
      for (let i = 0; i < times; i++) yield;
    });
    class Service {
      @withContext(({ args: [times] }) => yielding(times))
      work(_times: number) {}
    }
    const errors = [0, 0, 2].map((times) => thrownBy(() => new Service().work(times)));
    expect(errors[0]).not.toBe(errors[1]);
    expect(errors.slice(1)).toMatchObject(
      ["didn't yield", 'yielded twice'].map((what) => ({
        name: 'ContextError',
        code: 'ERR_CONTEXT',
        message: `Service.work: the generator repeat ${what}. Yield exactly once.`,
      })),
    );
  });

  test('a function that is no generator is refused, with the fix', () => {
    expect(() => contextManager(undefined as never)).toThrow('Declare it as function*');
    expect(() => contextManager((async () => 1) as never)).toThrow('Declare it as function*');
    expect(() => contextManager((() => 1) as never)()).toThrow('Declare it as function*');
  });
});

test('the factory has the name and length of its generator', () => {
  const audit = contextManager(function* audit(_topic: string) {
    yield;
  });
  expect([audit.name, audit.length]).toEqual(['audit', 1]);
});

describe.each([
  [
    'sync',
    contextManager(function* (isForgiving: boolean) {
      try {
        yield;
      } catch (error) {
        if (!isForgiving) throw error;
      }
    }),
  ],
  [
    'async',
    contextManager(async function* (isForgiving: boolean) {
      try {
        yield;
      } catch (error) {
        if (!isForgiving) throw error;
      }
    }),
  ],
])('called by another manager, the exit of a %s generator', (_, inner) => {
  test.each([
    ["gives false when the body's error passes through", false, { error: new Error('body') }, false],
    ['gives false when that error is undefined', false, { error: undefined }, false],
    ['gives true when it catches the error', true, { error: new Error('body') }, true],
    ['gives false when there was no error', true, undefined, false],
  ])('%s', async (_title, isForgiving, failure, verdict) => {
    const manager = inner(isForgiving);
    await manager.enter();
    expect(await manager.exit(failure)).toBe(verdict);
  });
});
