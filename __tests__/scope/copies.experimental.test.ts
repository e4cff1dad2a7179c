/** Each test loads bundles of the package into realms of its own, so that nothing has touched their globals. */
import * as asyncHooks from 'node:async_hooks';
import { createContext, runInContext, type Context } from 'node:vm';
import { flush } from '../support/gate.js';
import { fail, recorder, thrownBy } from '../support/recorder.js';
import { loadCopy } from '../support/package-copy.js';

function realm({ hasStorage = true } = {}) {
  const storages: unknown[] = [];
  class AsyncLocalStorage extends asyncHooks.AsyncLocalStorage<unknown> {
    readonly position = storages.push(this);
  }
  const process = { getBuiltinModule: () => ({ AsyncLocalStorage }) };
  const globals: Context = createContext(hasStorage ? { process, performance } : { performance });
  const evaluate = (code: string) => runInContext(code, globals) as unknown;
  const load = () => loadCopy(globals);
  return { storages, evaluate, load };
}

describe('two installed copies', () => {
  function twoCopies() {
    const { storages, load } = realm();
    const [one, two] = [load(), load()];
    expect(one.within).not.toBe(two.within);
    return { storages, one, two };
  }

  test("share one storage, so that either's detached leaves the variables of both", async () => {
    const { storages, one, two } = twoCopies();
    const [a, b] = [new one.ContextVar<number>('a'), new two.ContextVar<number>('b')];
    const read = () => [a.peek(), b.peek()];
    const seen = await two.within([a.provide(1), b.provide(2)], async () => {
      await flush();
      return [read(), one.detached(read), two.detached(read)].map(String);
    });
    expect(seen).toEqual(['1,2', ',', ',']);
    expect(storages).toHaveLength(1);
  });

  test("run each other's runners, and keep the kind of each other's wrappers", () => {
    const { one, two } = twoCopies();
    const { log, manager } = recorder();
    const runner = one.fromCallback((body) => body(7));
    expect(two.within(runner, (value) => value)).toBe(7);

    const inner = one.wrap(
      () => manager('one'),
      function* () {
        yield log.push('step');
      },
    );
    expect([...two.wrap(() => manager('two'), inner)()]).toHaveLength(1);
    expect(log).toEqual(['enter two', 'enter one', 'step', 'exit one ok', 'exit two ok']);
  });

  test("agree that an error which one's stack suppressed is not attached to a later one", () => {
    const { one, two } = twoCopies();
    const error = thrownBy(() =>
      two.within(new one.ExitStack(), (stack) => {
        stack.callback(() => fail('later'));
        stack.push(() => true);
        fail('body');
      }),
    );
    expect(error).toEqual(new Error('later'));
    expect(error).not.toHaveProperty('cause');
  });
});

test('importing changes no global, and the storage is made only when a variable is first set', () => {
  const { storages, evaluate, load } = realm();
  const keys = () =>
    evaluate(`[globalThis, Symbol, Reflect, Object, Promise, Error, Object.prototype, Function.prototype,
      Promise.prototype].flatMap((object) => Reflect.ownKeys(object)).map(String).join()`);
  const before = keys();

  const { ContextVar, detached, within } = load();
  const variable = new ContextVar<number>('variable');
  expect(within(recorder().manager('a'), () => detached(() => variable.peek()))).toBeUndefined();
  expect(keys()).toBe(before);
  expect(storages).toHaveLength(0);

  expect(within(variable.provide(1), () => variable.get())).toBe(1);
  expect(storages).toHaveLength(1);
});

test('with no async-local storage, a variable gives a clear error, and the rest works', () => {
  const { ContextVar, detached, within } = realm({ hasStorage: false }).load();
  const { log, manager } = recorder();
  const variable = new ContextVar<string>('variable');
  expect(() => within(variable.bind(manager('a')), () => 1)).toThrow(
    'AsyncLocalStorage, which this platform lacks',
  );
  expect(log).toEqual(['enter a', expect.stringMatching(/^exit a ContextError/)]);
  expect(detached(() => within(manager('b'), (value) => value))).toBe('b');
});
