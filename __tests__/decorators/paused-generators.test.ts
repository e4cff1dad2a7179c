import {
  abortOn,
  ContextVar,
  detached,
  suppress,
  withContext,
  within,
  type Context,
  type StoredDecorator,
} from 'context-decorators';
import { collectGarbage } from '../support/garbage.js';
import { flush, gate } from '../support/gate.js';
import { fail, recorder } from '../support/recorder.js';

const { log, manager } = recorder();
const user = new ContextVar<string>('user');
const reason = new Error('aborted');
let controller: AbortController;
beforeEach(() => {
  log.splice(0);
  controller = new AbortController();
});
afterEach(() => jest.restoreAllMocks());

const inside = (factory: () => Context): StoredDecorator => withContext(factory, { fallback: undefined });

describe.each(['sync', 'async'] as const)('a paused %s generator', (kind) => {
  function start(outer: () => Context = () => manager('outer'), cleanUp = () => {}) {
    function* steps() {
      try {
        for (;;) yield log.push('step');
      } finally {
        log.push(`finally for ${String(user.peek())}`);
        cleanUp();
      }
    }
    // The signal is the innermost context, and must end the one outside it too.
    @inside(outer)
    @inside(() => abortOn(controller.signal))
    class Feed {
      *sync() {
        yield* steps();
      }
      async *async() {
        yield* steps();
      }
    }
    return new Feed()[kind]() as AsyncGenerator;
  }

  test("is ended by an abort, in its own caller's scope, and its next step throws the reason", async () => {
    const feed = start();
    await within(user.provide('ann'), () => feed.next());
    within(user.provide('whoever aborts'), () => controller.abort(reason));
    await flush();
    expect(log).toEqual(['enter outer', 'step', 'finally for ann', 'exit outer aborted']);
    await expect(async () => feed.next()).rejects.toBe(reason);
    expect(await feed.next()).toEqual({ done: true, value: undefined });
    expect(log).toHaveLength(4);
  });

  test('takes no step that is asked for right after the abort', async () => {
    const feed = start();
    await feed.next();
    controller.abort(reason);
    await expect(async () => feed.next()).rejects.toBe(reason);
    await flush();
    expect(log).toEqual(['enter outer', 'step', 'finally for undefined', 'exit outer aborted']);
  });

  test('lets its consumer break after the abort', async () => {
    for await (const step of start()) {
      expect(step).toBe(2);
      controller.abort(reason);
      break;
    }
    expect(log.at(-1)).toBe('exit outer aborted');
  });

  test('reports a failure of its cleanup, with the reason behind it', async () => {
    const feed = start(undefined, () => fail('cleanup'));
    await feed.next();
    controller.abort(reason);
    await expect(async () => feed.return(undefined)).rejects.toMatchObject({
      message: 'cleanup',
      cause: reason,
    });
  });

  test('just ends if the reason is suppressed', async () => {
    const feed = start(() => suppress(Error));
    await feed.next();
    controller.abort(reason);
    expect(await feed.next()).toEqual({ done: true, value: undefined });
  });

  test('takes no step if the abort came before it had entered', async () => {
    controller.abort(reason);
    const feed = start();
    await expect(async () => feed.next()).rejects.toBe(reason);
    await flush();
    expect(log).toEqual(['enter outer', 'exit outer aborted']);
  });

  test('is ended when it is collected, but not while it is in use', async () => {
    const kept = start(() => manager('kept'));
    await kept.next();
    await (async () => start().next())();
    await collectGarbage(() => log.includes('exit outer ok'));
    expect(log.slice(4)).toEqual(['finally for undefined', 'exit outer ok']);
    expect(await kept.next()).toMatchObject({ done: false });
    await kept.return(undefined);
  });

  test('that is collected has the failure of an exit logged', async () => {
    const logged = jest.spyOn(console, 'error').mockImplementation();
    await (async () => start(() => manager('outer', () => fail('exit'))).next())();
    await collectGarbage(() => logged.mock.calls.length > 0);
    expect(logged.mock.calls).toEqual([['%s failed:', 'A dropped generator', new Error('exit')]]);
  });
});

test('a generator whose first step is detached reads on in an aborted block', () => {
  class Feed {
    @withContext(() => manager('a'))
    *rows() {
      yield* [1, 2];
    }
  }
  controller.abort(reason);
  within(abortOn(controller.signal), () => {
    const rows = new Feed().rows();
    expect([detached(() => rows.next()).value, ...rows]).toEqual([1, 2]);
  });
  expect(log).toEqual(['enter a', 'exit a ok']);
});

describe('an abort during a step', () => {
  async function abortDuring(rest: () => AsyncGenerator<string, string>) {
    const resume = gate();
    class Feed {
      @withContext(() => [abortOn(controller.signal), manager('a')])
      async *rows() {
        await resume;
        return yield* rest();
      }
    }
    const feed = new Feed().rows();
    const step = feed.next();
    await flush();
    controller.abort(reason);
    await flush();
    expect(log).toEqual(['enter a']);
    resume.open();
    return { feed, step };
  }

  test('lets the step yield, and then ends the generator', async () => {
    const { feed, step } = await abortDuring(async function* () {
      yield 'last';
      return 'never';
    });
    expect(await step).toEqual({ done: false, value: 'last' });
    await flush();
    expect(log).toEqual(['enter a', 'exit a aborted']);
    await expect(feed.next()).rejects.toBe(reason);
  });

  test('leaves the result of a step that ends the generator', async () => {
    const { step } = await abortDuring(async function* () {
      return 'result';
    });
    expect(await step).toEqual({ done: true, value: 'result' });
    expect(log).toEqual(['enter a', 'exit a ok']);
  });

  test("leaves the step's own error", async () => {
    const { step } = await abortDuring(() => fail('own'));
    await expect(step).rejects.toThrow('own');
    expect(log).toEqual(['enter a', 'exit a own']);
  });
});
