import { AsyncExitStack, ExitStack, fromCallback, within, type Failure } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail, recorder, thrownBy } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

describe.each([
  ['ExitStack', () => new ExitStack() as unknown as AsyncExitStack],
  ['AsyncExitStack', () => new AsyncExitStack()],
])('%s', (name, create) => {
  test('refuses an entry after its block has ended, until it is entered again', async () => {
    const { log, manager, disposable } = recorder();
    const stack = create();
    await within(stack, () => {});
    await expect((async () => stack.enterContext(disposable('late')))()).rejects.toThrow('block has ended');
    expect(() => stack.callback(() => log.push('never'))).toThrow('block has ended');
    expect(() => stack.push(manager('never'))).toThrow('block has ended');
    await flush();
    await within(stack, () => stack.enterContext(manager('again')));
    expect(log).toEqual(['dispose late', 'enter again', 'exit again ok']);
  });

  test('is its own value, gives the values of its entries, and unwinds them in reverse', async () => {
    const { log, manager, disposable } = recorder();
    const [stack, resource] = [create(), disposable('b')];
    const values = await within(stack, async (own) => {
      const entered = [own, await own.enterContext(manager('a')), await own.enterContext(resource)];
      own.push(manager('c'));
      own.push(disposable('d'));
      own.callback((...args) => log.push(args.join()), 1, 2);
      return entered;
    });
    expect(values).toEqual([stack, 'a', resource]);
    expect(log).toEqual(['enter a', '1,2', 'dispose d', 'exit c ok', 'dispose b', 'exit a ok']);
  });

  test('shows pushed exits the failure or the result, and lets them, but no callback, suppress', async () => {
    const seen: unknown[] = [];
    const error = new Error('body');
    const block = (body: () => unknown) =>
      within(create(), async (stack) => {
        stack.push((failure?: Failure, result?: unknown) => seen.push([failure, result]) > 0);
        stack.callback((...args) => seen.push(args) > 0);
        return body();
      });
    expect([await block(() => fail(error)), await block(() => 7)]).toEqual([undefined, 7]);
    expect(seen).toEqual([[], [{ error }, undefined], [], [undefined, 7]]);
  });

  test('popAll moves every entry to a new stack, which runs them in reverse', async () => {
    const log: number[] = [];
    const kept = await within(create(), async (stack) => {
      for (const n of [1, 2, 3]) stack.callback(() => log.push(n));
      return stack.popAll();
    });
    expect(log).toEqual([]);
    await kept.close();
    await kept.close();
    expect(log).toEqual([3, 2, 1]);
  });

  test('runs an entry that is added while it unwinds, and may be used again', async () => {
    const log: string[] = [];
    const stack = create();
    stack.callback(() => log.push('first'));
    stack.callback(() => stack.callback(() => log.push('added')));
    await stack.close();
    stack.callback(() => log.push('again'));
    await stack.close();
    expect(log).toEqual(['added', 'first', 'again']);
  });

  test('does not attach an error that was suppressed inside to a later one, even two stacks deep', async () => {
    const later = new Error('later');
    const block = within(create(), async (outer) => {
      const inner = await outer.enterContext(create());
      inner.callback(() => fail(later));
      inner.push(() => true);
      fail('body');
    });
    await expect(block).rejects.toBe(later);
    expect(later).not.toHaveProperty('cause');
  });

  test('refuses a runner or a manager with around, and points to within', async () => {
    const { log, manager } = recorder();
    const scoped = { ...manager('a'), around: <R>(body: () => R) => body() };
    for (const context of [fromCallback((body) => body()), scoped] as never[]) {
      const entering = (async () => create().enterContext(context))();
      await expect(entering).rejects.toThrow(TypeError);
      await expect(entering).rejects.toThrow(new RegExp(`^${name}.enterContext: .* Use within`));
      expect(() => create().push(context)).toThrow(new RegExp(`^${name}.push: .* Use within`));
    }
    expect(log).toEqual([]);
  });

  test('refuses what is no context, exit or callback, by the name of the method', async () => {
    await expect(async () => create().enterContext({} as never)).rejects.toThrow(
      `${name}.enterContext: expected a context`,
    );
    for (const exit of [7, {}, Promise.resolve()] as never[]) {
      expect(() => create().push(exit)).toThrow(`${name}.push: expected an exit function`);
    }
    expect(() => create().callback(7 as never)).toThrow(`${name}.callback: expected the callback to be a`);
  });
});

describe('ExitStack', () => {
  test('closes at the end of a `using` block, where its exits see no failure', () => {
    const { log, manager } = recorder();
    const error = thrownBy(() => {
      using stack = new ExitStack();
      stack.enterContext(manager('a', () => true));
      fail('body');
    });
    expect(error).toEqual(new Error('body'));
    expect(log).toEqual(['enter a', 'exit a ok']);
  });

  test('prefers sync disposal', () => {
    const { log, disposable, asyncDisposable } = recorder();
    const both = { ...disposable('sync'), ...asyncDisposable('async') };
    within(new ExitStack(), (stack) => void stack.enterContext(both));
    expect(log).toEqual(['dispose sync']);
  });

  const { log, manager, asyncManager, asyncDisposable } = recorder();
  const hidden = asyncManager('hidden');

  test.each<[string, () => unknown, unknown[]]>([
    ['a visibly async manager', () => asyncManager('a'), []],
    ['a manager with an async exit', () => ({ ...manager('a'), exit: async () => undefined }), []],
    ['an AsyncExitStack', () => new AsyncExitStack(), []],
    ['a promised manager', async () => manager('a'), []],
    ['a promise that rejects', async () => fail('open'), []],
    ['an async disposable', () => asyncDisposable('a'), ['dispose a']],
    [
      'a manager whose enter turns out to be async',
      () => ({ enter: () => hidden.enter(), exit: () => hidden.exit() }),
      ['enter hidden', 'exit hidden ok'],
    ],
  ])('refuses %s, names the fix, and leaves nothing entered', async (_, make, expected) => {
    log.length = 0;
    const unhandled = await unhandledRejectionsOf(() => {
      const error = thrownBy(() => new ExitStack().enterContext(make() as never));
      expect(error).toBeInstanceOf(TypeError);
      expect((error as Error).message).toMatch(/^ExitStack.enterContext: .* Use an AsyncExitStack/);
    });
    expect({ log, unhandled }).toEqual({ log: expected, unhandled: [] });
  });

  test('refuses an async exit or callback when it is added', () => {
    const later = (async () => undefined) as never;
    expect(() => new ExitStack().push(later)).toThrow('Use an AsyncExitStack');
    expect(() => new ExitStack().callback(later)).toThrow('Use an AsyncExitStack');
  });

  test('reports a callback that turns out to be async, and still runs the rest', async () => {
    const stack = new ExitStack();
    const rest = jest.fn();
    stack.callback(rest);
    stack.callback(() => Promise.reject(new Error('late')));
    const unhandled = await unhandledRejectionsOf(() => {
      expect(() => stack.close()).toThrow(/^ExitStack.callback: .* Use an AsyncExitStack/);
    });
    expect(rest).toHaveBeenCalledTimes(1);
    expect(unhandled).toEqual([]);
  });
});

describe('AsyncExitStack', () => {
  test('waits for each exit at the end of an `await using` block', async () => {
    const { log, asyncManager, asyncDisposable } = recorder();
    {
      await using stack = new AsyncExitStack();
      await stack.enterContext(asyncManager('a'));
      await stack.enterContext(Promise.resolve(asyncDisposable('b')));
      stack.callback(() => flush().then(() => log.push('callback')));
    }
    expect(log).toEqual(['enter a', 'callback', 'dispose b', 'exit a ok']);
  });

  test('exits an entry that was still entering when its sibling failed', async () => {
    const { log, manager } = recorder();
    const slow = gate();
    const block = within(new AsyncExitStack(), (stack) =>
      Promise.all([
        stack.enterContext(slow.then(() => manager('slow'))),
        stack.enterContext(Promise.reject<Disposable>(new Error('open'))),
      ]),
    );
    await flush();
    slow.open();
    await expect(block).rejects.toThrow('open');
    expect(log).toEqual(['enter slow', 'exit slow open']);
  });

  test('exits what has entered first, since an entry that is still entering may be waiting for it', async () => {
    const { log, manager } = recorder();
    const released = gate();
    const block = within(new AsyncExitStack(), (stack) =>
      Promise.all([
        stack.enterContext(manager('first', () => released.open())),
        stack.enterContext(released.then(() => manager('second'))),
        Promise.reject(new Error('sibling')),
      ]),
    );
    await expect(block).rejects.toThrow('sibling');
    expect(log).toEqual(['enter first', 'exit first sibling', 'enter second', 'exit second sibling']);
  });

  test('keeps the order of sync entries that are not awaited', async () => {
    const { log, manager } = recorder();
    await within(new AsyncExitStack(), (stack) => {
      void stack.enterContext(manager('a'));
      stack.callback(() => log.push('callback'));
    });
    expect(log).toEqual(['enter a', 'callback', 'exit a ok']);
  });
});
