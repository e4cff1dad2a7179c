import { AsyncLocalStorage } from 'node:async_hooks';
import { open } from 'node:fs/promises';
import { within, type ContextManager, type Failure } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail, recorder, thrownBy } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

describe('a manager', () => {
  test('gives the body its value, and is shown the result', () => {
    const manager = { enter: jest.fn(() => 'value'), exit: jest.fn() };
    expect(within(manager as ContextManager<string>, (value) => `${value}!`)).toBe('value!');
    expect(manager.enter.mock.calls).toEqual([[undefined]]);
    expect(manager.exit.mock.calls).toEqual([[undefined, 'value!']]);
  });

  test.each([undefined, null, 0, '', false])(
    'sees a thrown %p as a failure, which goes on',
    async (error) => {
      const seen: unknown[] = [];
      const manager = { enter() {}, exit: (failure?: Failure) => void seen.push(failure) };
      const body = () => {
        throw error;
      };
      expect(thrownBy(() => within(manager, body))).toBe(error);
      await expect(within([manager], async () => body())).rejects.toBe(error);
      expect(seen).toStrictEqual([{ error }, { error }]);
    },
  );

  test.each([
    ['1', () => 1],
    ['an object', () => ({})],
    ['"true"', () => 'true'],
    ['a promise of undefined', () => Promise.resolve()],
    ['a promise of 1', () => Promise.resolve(1)],
  ])('suppresses nothing when exit returns %s', async (_, verdict) => {
    const error = new Error('body');
    await expect(within(recorder().manager('a', verdict), async () => fail(error))).rejects.toBe(error);
  });

  test('that suppresses leaves the exits further out no failure and no result', () => {
    const { manager } = recorder();
    const outer = jest.fn();
    expect(within([manager('a', outer), manager('b', () => true)], (): unknown => fail('x'))).toBeUndefined();
    expect(outer.mock.calls).toEqual([[undefined, undefined]]);
  });

  test('that is sync exits only after an async body has settled', async () => {
    const { log, manager } = recorder();
    const work = gate<number>();
    const result = within(manager('a'), () => work);
    await flush();
    expect(log).toEqual(['enter a']);
    work.open(7);
    expect(await result).toBe(7);
    expect(log).toEqual(['enter a', 'exit a ok']);
  });

  test('that fails to enter makes a visibly async body reject, not throw', async () => {
    const manager = { enter: (): void => fail('enter'), exit() {} };
    await expect(within(manager, async () => 1)).rejects.toThrow('enter');
  });

  test('may be a function or a class, also in a list', () => {
    const { log, manager } = recorder();
    const callable = Object.assign(() => fail('called'), manager('a')) as ContextManager<string>;
    expect([within(callable, (value) => value), within([callable], (value) => value)]).toEqual(['a', 'a']);
    expect(log).toEqual(['enter a', 'exit a ok', 'enter a', 'exit a ok']);
  });
});

describe('a fallback', () => {
  test.each(['manager', 'asyncManager'] as const)('runs once, after the last exit of a %s', async (kind) => {
    const { log, [kind]: manager } = recorder();
    const fallback = (error: unknown) => log.push(`fallback ${(error as Error).message}`) && 'instead';
    const list = [manager('a'), manager('b', () => true), manager('c')];
    expect(await within(list, (): unknown => fail('body'), { fallback })).toBe('instead');
    expect(log.slice(3)).toEqual(['exit c body', 'exit b body', 'exit a ok', 'fallback body']);
  });

  test('gets the last error to be suppressed, and keeps a sync block sync', () => {
    const { manager } = recorder();
    const list = [manager('a', () => true), manager('b', () => fail('exit')), manager('c', () => true)];
    const result = within(list, (): unknown => fail('body'), { fallback: (error) => error });
    expect(result).toEqual(new Error('exit'));
  });

  test('runs for a suppressed `throw undefined`', () => {
    const swallow = recorder().manager('a', () => true);
    expect(within(swallow, (): unknown => fail(undefined), { fallback: () => 'instead' })).toBe('instead');
  });

  test('does not run for a result of undefined, an error that goes on, or a later error', () => {
    const { manager } = recorder();
    const options = { fallback: jest.fn(() => 0) };
    const [swallow, throwing] = [manager('a', () => true), manager('b', () => fail('exit'))];
    expect(within(swallow, (): unknown => undefined, options)).toBeUndefined();
    expect(() => within(manager('c'), () => fail('body'), options)).toThrow('body');
    expect(() => within([throwing, swallow], () => fail('body'), options)).toThrow('exit');
    expect(options.fallback).not.toHaveBeenCalled();
  });
});

describe('a disposable', () => {
  test('is its own value, and cannot suppress', async () => {
    const dispose = jest.fn(() => true);
    const resource = { [Symbol.dispose]: dispose as () => void };
    const asyncResource = { [Symbol.asyncDispose]: (async () => true) as () => Promise<never> };
    expect(within(resource, (value) => value)).toBe(resource);
    expect(() => within(resource, () => fail('body'))).toThrow('body');
    await expect(within(asyncResource, () => fail('body'))).rejects.toThrow('body');
    expect(dispose.mock.contexts).toEqual([resource, resource]);
  });

  test('yields to enter and exit, and sync disposal to async', async () => {
    const { log, manager, disposable, asyncDisposable } = recorder();
    const both = { ...disposable('sync'), ...asyncDisposable('async') };
    await within([{ ...both, ...manager('a') }, both], () => log.push('body'));
    expect(log).toEqual(['enter a', 'body', 'dispose async', 'exit a ok']);
  });
});

describe('a promised context', () => {
  test('may be a file, which is closed afterwards', async () => {
    const [file, text] = await within(open(__filename), async (f) => [f, await f.readFile('utf8')] as const);
    expect(text).toContain('which is closed afterwards');
    expect(file.fd).toBe(-1);
  });

  test('that rejects runs no body, and unwinds the entries before it', async () => {
    const { log, manager } = recorder();
    const block = within([manager('a'), () => Promise.reject(new Error('open'))], () => log.push('body'));
    await expect(block).rejects.toThrow('open');
    expect(log).toEqual(['enter a', 'exit a open']);
  });
});

describe('a list', () => {
  test('gives one value for each entry, and calls a function once those before it have entered', async () => {
    const { log, manager, asyncManager } = recorder();
    const make = (name: string) => () => (log.push(`make ${name}`), manager(name));
    const values = await within([asyncManager('a'), make('b'), async () => make('c')()], (...all) => all);
    expect(values).toEqual(['a', 'b', 'c']);
    expect(log.slice(0, 5)).toEqual(['enter a', 'make b', 'enter b', 'make c', 'enter c']);
  });

  test('may be empty', () => {
    expect(within([], (...values) => values)).toEqual([]);
  });
});

describe('around', () => {
  const storage = new AsyncLocalStorage<string>();
  const scoped = (name: string, log: string[], isAsync: boolean) => {
    const note = (step: string) => () => {
      log.push(`${step} ${name} in ${storage.getStore() ?? 'none'}`);
      return isAsync ? flush() : undefined;
    };
    return {
      enter: note('enter'),
      exit: note('exit'),
      around: <R>(body: () => R) => storage.run(name, body),
    };
  };

  test.each([false, true])('covers the body and the managers inside, only (async: %p)', async (isAsync) => {
    const log: string[] = [];
    await within([scoped('a', log, isAsync), scoped('b', log, isAsync)], () => {
      log.push(`body in ${String(storage.getStore())}`);
    });
    expect(log).toEqual(['enter a in none', 'enter b in a', 'body in b', 'exit b in a', 'exit a in none']);
  });

  test('covers the one call of a lazy thenable', async () => {
    const log: string[] = [];
    const query: PromiseLike<string> = {
      then: (ok) => {
        log.push(`query in ${String(storage.getStore())}`);
        return Promise.resolve('rows').then(ok);
      },
    };
    expect(await within(scoped('a', log, false), () => query)).toBe('rows');
    expect(log).toEqual(['enter a in none', 'query in a', 'exit a in none']);
  });

  test('that throws is a failure that its own exit sees', () => {
    const { log, manager } = recorder();
    expect(() => within({ ...manager('a'), around: () => fail('around') }, () => 1)).toThrow('around');
    expect(log).toEqual(['enter a', 'exit a around']);
  });
});

describe('misuse', () => {
  test.each([
    [undefined, 'undefined'],
    [7, '7'],
    ['db', '"db"'],
    [{ enter() {} }, 'an object'],
    [new Map(), 'an instance of Map'],
    [() => undefined, 'a function. If it makes a context, call it'],
  ])('%p is no context, and the error says what was expected and what came', (context, got) => {
    const error = thrownBy(() => within(context as never, () => fail('body')));
    expect(error).toBeInstanceOf(TypeError);
    expect((error as Error).message).toMatch(/^within: expected a context \(an object with enter and exit/);
    expect((error as Error).message).toContain(`got ${got}`);
  });

  test('an entry that is no context unwinds those before it', () => {
    const { log, manager } = recorder();
    expect(() => within([manager('a'), null as never], () => log.push('body'))).toThrow('got null');
    expect(log).toEqual(['enter a', expect.stringMatching(/^exit a within: expected a context/)]);
  });

  test('a bare promise in a list is refused before anything enters, and does not leak', async () => {
    const { log, manager, asyncDisposable } = recorder();
    const unhandled = await unhandledRejectionsOf(() => {
      const list = [manager('a'), Promise.resolve(asyncDisposable('b')), Promise.reject(new Error('open'))];
      expect(() => within(list as [], () => log.push('body'))).toThrow(
        'Pass a function instead: () => promise',
      );
    });
    expect({ log, unhandled }).toEqual({ log: ['dispose b'], unhandled: [] });
  });

  test.each([
    ['a body that is no function', 'body', undefined, 'expected the body to be a function, got "body"'],
    ['an unknown option', () => 1, { fallbak: () => 1 }, 'there is no option "fallbak". Use fallback.'],
    ['a fallback that is a value', () => 1, { fallback: 0 }, 'expected fallback to be a function, got 0'],
    ['a generator as the body', function* () {}, undefined, 'Use wrap(factory, generator)'],
    ['an async generator as the body', async function* () {}, undefined, 'Use wrap(factory, generator)'],
  ])('%s enters nothing, and what was opened for it is disposed of', async (_, body, options, message) => {
    const { log, manager, disposable } = recorder();
    const list = [manager('c'), disposable('d'), () => disposable('never made')];
    for (const context of [manager('a'), Promise.resolve(disposable('b')), list]) {
      expect(() => within(context as never, body as () => void, options as never)).toThrow(message);
      await flush();
    }
    expect(log).toEqual(['dispose b', 'dispose d']);
  });
});

test('a body that returns a generator fails, and the exit sees that', () => {
  const { log, manager } = recorder();
  expect(() => within(manager('a'), () => (function* () {})())).toThrow('Use wrap(factory, generator)');
  expect(log).toEqual(['enter a', expect.stringMatching(/^exit a within: .* generator/)]);
});

test('a value or result that throws for unknown keys passes through, and the exits run', () => {
  const strict: object = new Proxy({}, { get: (_target, key) => fail(`no key ${String(key)}`) });
  const exit = jest.fn<undefined, []>();
  const manager = { enter: () => strict, exit };
  expect(within(manager, (value) => value) === strict).toBe(true);
  expect(within([manager], (value) => value) === strict).toBe(true);
  expect(exit.mock.calls.length).toBe(2);
});
