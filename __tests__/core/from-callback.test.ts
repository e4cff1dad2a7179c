import { AsyncLocalStorage } from 'node:async_hooks';
import { fromCallback, withContext, within } from 'context-decorators';
import { flush } from '../support/gate.js';
import { fail, recorder } from '../support/recorder.js';

const retryOnce = fromCallback((body) => {
  try {
    return body();
  } catch {
    return body();
  }
});

test('a runner gives the body its value, and what it returns is the result', () => {
  const runner = fromCallback<number>((body) => `<${String(body(7))}>`);
  expect(within(runner, (value) => String(value + 1))).toBe('<8>');
});

test('a runner may never run the body, and then nothing inside it is made', () => {
  const { log, manager } = recorder();
  const cached = fromCallback(() => 'cached');
  expect(within([manager('a'), cached, () => fail('made')], (): unknown => fail('body'))).toBe('cached');
  expect(log).toEqual(['enter a', 'exit a ok']);
});

test('runs that overlap each have their own entries and values', async () => {
  const { log, asyncManager } = recorder();
  let made = 0;
  const twice = fromCallback(async (body) =>
    Promise.all(['x', 'y'].map((value): Promise<unknown> => body(value))),
  );
  const result = await within([twice, () => asyncManager(`m${++made}`)], (...values) => values.join());
  expect(result).toEqual(['x,m1', 'y,m2']);
  expect(log).toEqual(['enter m1', 'enter m2', 'exit m1 ok', 'exit m2 ok']);
});

test('the decorators below a runner make their contexts anew for each run', async () => {
  const { log, manager } = recorder();
  let made = 0;
  class Service {
    @withContext(() => manager('outer'))
    @withContext(() => fromCallback(async (body) => (body() as Promise<unknown>).catch(() => body())))
    @withContext(() => manager(`inner${++made}`))
    async work() {
      return made === 1 ? fail('first') : 'second';
    }
  }
  expect(await new Service().work()).toBe('second');
  expect(log).toEqual([
    'enter outer',
    'enter inner1',
    'exit inner1 first',
    'enter inner2',
    'exit inner2 ok',
    'exit outer ok',
  ]);
});

describe('around an async body, a runner is given a promise even if an entry inside it fails at once', () => {
  const recovering = fromCallback((body) => (body() as Promise<unknown>).catch(() => 'recovered'));
  const broken = (): Disposable => fail('factory');

  class Service {
    @withContext(() => recovering)
    @withContext(broken)
    async stacked() {}

    @withContext(() => [recovering, broken])
    async listed() {}

    @withContext(() => [recovering])
    @withContext(broken)
    async both() {}
  }

  test.each(['stacked', 'listed', 'both'] as const)('on the method %s', async (name) => {
    await expect(new Service()[name]()).resolves.toBe('recovered');
  });

  test('in a within list', async () => {
    await expect(within([recovering, broken], async () => 'body')).resolves.toBe('recovered');
  });
});

test('a lazy thenable from the body starts once, inside the callback', async () => {
  const storage = new AsyncLocalStorage<string>();
  const seen: unknown[] = [];
  const query: PromiseLike<number> = {
    then: (ok) => Promise.resolve(seen.push(storage.getStore())).then(ok),
  };
  await within(
    fromCallback((body) => storage.run('inside', body)),
    () => query,
  );
  await flush();
  expect(seen).toEqual(['inside']);
});

describe('a fallback', () => {
  const { manager } = recorder();
  const options = { fallback: () => 'fallback' };
  const swallow = manager('swallow', () => true);

  test('answers a suppression inside a runner', () => {
    expect(within([retryOnce, swallow], (): unknown => fail('body'), options)).toBe('fallback');
  });

  test("yields to the runner's own result", () => {
    const replacing = fromCallback((body) => [body()]);
    expect(within([replacing, swallow], (): unknown => fail('body'), options)).toEqual([undefined]);
  });

  test('forgets a suppression in an earlier run', () => {
    let runs = 0;
    const twice = fromCallback((body) => [body(), body()][1]);
    const result = within([twice, swallow], (): unknown => (runs++ ? undefined : fail('body')), options);
    expect({ runs, result }).toEqual({ runs: 2, result: undefined });
  });
});

test('fromCallback refuses what is no function', () => {
  expect(() => fromCallback({} as never)).toThrow('fromCallback: expected its argument to be a function');
});
