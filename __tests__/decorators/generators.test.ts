import { AsyncLocalStorage } from 'node:async_hooks';
import {
  fromCallback,
  withContext,
  type Context,
  type ContextManager,
  type StoredDecorator,
} from 'context-decorators';
import { foreignWrapper } from '../support/foreign-decorator.js';
import { flush } from '../support/gate.js';
import { fail, recorder } from '../support/recorder.js';

type Steps = Generator<unknown, unknown>;

/** Applies a context that the types might refuse. */
const inside = (factory: () => unknown, fallback?: (error: unknown) => unknown): StoredDecorator =>
  withContext(factory as () => Context, { fallback });

describe.each(['sync', 'async'] as const)('a %s generator method', (kind) => {
  /** Starts `steps` as a method of this kind. Awaiting each step lets one test serve both. */
  function start(decorator: StoredDecorator, steps: () => Steps) {
    class Feed {
      @decorator
      *sync() {
        return yield* steps();
      }

      @decorator
      async *async() {
        await flush();
        return yield* steps();
      }
    }
    return new Feed()[kind]() as AsyncGenerator<unknown, unknown>;
  }

  function twoSteps(log: string[]) {
    return function* (): Steps {
      try {
        log.push(`got ${String(yield 1)}`);
        yield 2;
        return 'end';
      } finally {
        log.push('finally');
      }
    };
  }

  test('enters at the first next(), passes values both ways, and exits with the result', async () => {
    const { log, manager } = recorder();
    const onExit = jest.fn();
    const feed = start(
      inside(() => manager('a', onExit)),
      twoSteps(log),
    );
    log.push('created');
    const steps = [await feed.next(), await feed.next('reply'), await feed.next(), await feed.next()];
    expect(steps.map(({ value }) => value)).toEqual([1, 2, 'end', undefined]);
    expect(log).toEqual(['created', 'enter a', 'got reply', 'finally', 'exit a ok']);
    expect(onExit.mock.calls).toEqual([[undefined, 'end']]);
  });

  test('that is never started makes no context', async () => {
    const factory = jest.fn();
    await start(inside(factory), twoSteps([])).return(undefined);
    await expect(async () => start(inside(factory), twoSteps([])).throw(new Error('x'))).rejects.toThrow('x');
    expect(factory).not.toHaveBeenCalled();
  });

  test('whose consumer breaks early exits once, with no failure, after its own finally', async () => {
    const { log, manager, asyncManager } = recorder();
    const contexts = inside(() => [manager('a'), kind === 'sync' ? manager('b') : asyncManager('b')]);
    for await (const value of start(contexts, twoSteps(log))) if (value === 1) break;
    expect(log).toEqual(['enter a', 'enter b', 'finally', 'exit b ok', 'exit a ok']);
  });

  test('gives the value of return() back, unless an exit throws', async () => {
    const { manager } = recorder();
    const [quiet, loud] = [undefined, () => fail('exit')].map((onExit) =>
      start(
        inside(() => manager('a', onExit)),
        twoSteps([]),
      ),
    );
    await Promise.all([quiet.next(), loud.next()]);
    expect(await quiet.return('early')).toEqual({ value: 'early', done: true });
    await expect(async () => loud.return('early')).rejects.toThrow('exit');
  });

  test('stays entered while its finally yields', async () => {
    const { log, manager } = recorder();
    const feed = start(
      inside(() => manager('a')),
      function* () {
        try {
          yield 1;
        } finally {
          yield 'last';
        }
      },
    );
    await feed.next();
    expect(await feed.return(undefined)).toEqual({ value: 'last', done: false });
    expect(log).toEqual(['enter a']);
    await feed.next();
    expect(log).toEqual(['enter a', 'exit a ok']);
  });

  test('sees an error that is thrown in before the managers do', async () => {
    const { log, manager } = recorder();
    const feed = start(
      inside(() => manager('a')),
      twoSteps(log),
    );
    await feed.next();
    await expect(async () => feed.throw(new Error('stop'))).rejects.toThrow('stop');
    expect(log).toEqual(['enter a', 'finally', 'exit a stop']);
  });

  test('ends with the fallback when its error is suppressed', async () => {
    const swallow = () => recorder().manager('a', () => true);
    const feed = start(inside(swallow, String), function* () {
      fail('body');
    });
    expect(await feed.next()).toEqual({ value: 'Error: body', done: true });
  });

  test('runs each step, and the managers further in, inside around; never the consumer', async () => {
    const storage = new AsyncLocalStorage<string>();
    const log: string[] = [];
    const note = (what: string) => void log.push(`${what} in ${storage.getStore() ?? 'none'}`);
    const scoped = (name: string) => ({
      enter: () => note(`enter ${name}`),
      exit: () => note(`exit ${name}`),
      around: <R>(step: () => R) => storage.run(name, step),
    });
    const feed = start(
      inside(() => [scoped('a'), () => (note('make b'), scoped('b'))]),
      function* () {
        try {
          for (;;) yield note('step');
        } finally {
          note('finally');
        }
      },
    );

    await feed.next();
    note('consumer');
    await storage.run('consumer', () => feed.next());
    await feed.return(undefined);

    expect(log).toEqual([
      'enter a in none',
      'make b in a',
      'enter b in a',
      'step in b',
      'consumer in none',
      'step in b',
      'finally in b',
      'exit b in a',
      'exit a in none',
    ]);
  });

  test('refuses a runner by name, and unwinds what had entered', async () => {
    const { log, manager } = recorder();
    const feed = start(
      inside(() => [manager('a'), fromCallback((body) => body())]),
      twoSteps(log),
    );
    await expect(async () => feed.next()).rejects.toThrow(
      new RegExp(`^Feed.${kind}: a runner .* Use a manager`),
    );
    expect(log).toEqual(['enter a', expect.stringMatching(/^exit a Feed/)]);
  });
});

test('a sync generator refuses an async context, with the fix, and leaves nothing entered', async () => {
  const { log, manager, asyncManager, disposable } = recorder();
  for (const make of [() => asyncManager('b'), async () => disposable('c')]) {
    class Feed {
      @inside(() => [manager('a'), make])
      *rows() {}
    }
    expect(() => new Feed().rows().next()).toThrow(/^Feed.rows: .* Make the method an async generator/);
  }
  await flush();
  expect(log.map((line) => line.slice(0, 9))).toEqual([
    'enter a',
    'exit a Fe',
    'enter a',
    'exit a Fe',
    'dispose c',
  ]);
});

test('an async generator keeps steps that are asked for at once in order', async () => {
  const { log, asyncManager } = recorder();
  class Feed {
    @withContext(async () => asyncManager('a'))
    @withContext(() => asyncManager('b'))
    async *rows(first: number) {
      yield first;
      yield first + 1;
    }
  }
  const rows = new Feed().rows(5);
  const steps = await Promise.all([rows.next(), rows.next(), rows.return()]);
  expect(steps.map(({ value }) => value)).toEqual([5, 6, undefined]);
  expect(log).toEqual(['enter a', 'enter b', 'exit b ok', 'exit a ok']);
});

describe("under another library's wrapper", () => {
  const { log, manager } = recorder();
  class Feed {
    @withContext(() => manager('a'))
    @foreignWrapper()
    *sync() {}

    @withContext(() => manager('a'))
    @foreignWrapper()
    async *async() {}

    @foreignWrapper()
    @withContext(() => manager('a'))
    *fixed() {
      yield log.push('step');
    }
  }
  beforeEach(() => log.splice(0));

  test.each(['sync', 'async'] as const)('a %s generator fails with both fixes, and is exited', (name) => {
    expect(() => new Feed()[name]()).toThrow(new RegExp(`^Feed.${name}: .*yield\\*.*put this one below`));
    expect(log).toEqual(['enter a', expect.stringMatching(/^exit a Feed/)]);
  });

  test('our decorator works below it', () => {
    expect([...new Feed().fixed()]).toHaveLength(1);
    expect(log).toEqual(['enter a', 'step', 'exit a ok']);
  });
});

describe("a generator under another library's async wrapper", () => {
  test.each([
    ['a manager', () => recorder().manager('a')],
    ['a list', () => [recorder().manager('a')]],
    ['a runner', () => fromCallback((body) => body())],
  ])('is refused in %s', async (_, factory) => {
    class Rows {
      @withContext(factory as () => ContextManager)
      async read() {
        return (function* () {})();
      }
    }
    await expect(new Rows().read()).rejects.toThrow(/^Rows.read: it returned a generator.*yield\*.*below/);
  });
});
