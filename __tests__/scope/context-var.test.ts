import { ContextError, ContextVar, detached, fromCallback, withContext, within } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail, recorder } from '../support/recorder.js';

const user = new ContextVar<string>('user');
const connection = new ContextVar<unknown>('connection');

test('outside any scope, get throws by name and peek gives undefined', () => {
  expect(() => user.get()).toThrow(ContextError);
  expect(() => user.get()).toThrow('ContextVar "user" has no value here');
  expect(user.peek()).toBeUndefined();
});

describe('provide', () => {
  test('keeps a sync block sync, shadows an outer value, and leaves other variables alone', () => {
    const seen = within([user.provide('ann'), connection.provide(undefined)], () => [
      within(user.provide('bob'), (value) => [value, user.get(), connection.get()]),
      user.get(),
      new ContextVar('user').peek(),
    ]);
    expect(seen).toEqual([['bob', 'bob', undefined], 'ann', undefined]);
    expect(user.peek()).toBeUndefined();
  });

  test('gives overlapping calls their own values, and the caller none', async () => {
    class Service {
      @withContext(({ args: [name] }) => user.provide(name))
      async whoAfter(_name: string, wait: Promise<void>) {
        await wait;
        return user.get();
      }
    }
    const [service, slow] = [new Service(), gate()];
    const first = service.whoAfter('ann', slow);
    expect(user.peek()).toBeUndefined();
    expect(await service.whoAfter('bob', flush())).toBe('bob');
    slow.open();
    expect([await first, user.peek()]).toEqual(['ann', undefined]);
  });

  test('refuses a generator from an async body, whose steps would read some other value', async () => {
    function* names() {
      yield user.peek();
    }
    await expect(within(user.provide('ann'), async () => names())).rejects.toThrow('returned a generator');
  });

  test('leaves its value to work that was started inside', async () => {
    const { late } = within(user.provide('ann'), () => ({ late: flush().then(() => user.get()) }));
    expect(await late).toBe('ann');
  });

  test('is seen by the factories of the decorators below', async () => {
    const { log, manager } = recorder();
    class Service {
      @withContext(() => manager(user.peek() ?? 'nobody'))
      @withContext(() => user.provide('ann'))
      @withContext(() => manager(user.get()))
      async work() {}
    }
    await new Service().work();
    expect(log.slice(0, 2)).toEqual(['enter nobody', 'enter ann']);
  });
});

describe('bind', () => {
  const { log, manager, asyncManager, disposable } = recorder();
  const resource = disposable('a');
  beforeEach(() => log.splice(0));

  describe.each([
    ['a manager', () => manager('a'), 'a'],
    ['an async manager', () => asyncManager('a'), 'a'],
    ['a promised manager', async () => manager('a'), 'a'],
    ['a disposable', () => resource, resource],
    ['a runner', () => fromCallback((body) => body('a')), 'a'],
  ])('of %s', (_, make, value) => {
    const bound = () => connection.bind(make() as Disposable);

    test('holds its value across awaits', async () => {
      const seen = await within(bound(), async (given) => flush().then(() => [given, connection.get()]));
      expect(seen).toEqual([value, value]);
    });

    test('gives un-awaited work a clear error after the exit, not an outer value', async () => {
      const exited = gate();
      const [got, peeked] = await within([connection.provide('outer'), bound], async () => [
        exited.then(() => connection.get()),
        exited.then(() => connection.peek()),
      ]);
      exited.open();
      await expect(got).rejects.toThrow('ContextVar "connection" was read after its context exited');
      expect(await peeked).toBeUndefined();
    });
  });

  test('passes on the Call, the failure, the verdict and the around of its manager', () => {
    const inner = { ...user.provide('x'), enter: jest.fn(() => 'a'), exit: jest.fn(() => true) };
    const around = <R>(body: () => R) => within(user.provide('ann'), () => [body()])[0];
    class Service {
      @withContext(() => connection.bind({ ...inner, around }), { fallback: String })
      work(): string {
        return fail(`${user.get()} ${String(connection.get())}`);
      }
    }
    expect(new Service().work()).toBe('Error: ann a');
    expect(inner.enter).toHaveBeenCalledWith(expect.objectContaining({ name: 'work' }));
    expect(inner.exit).toHaveBeenCalledWith({ error: new Error('ann a') }, undefined);
  });

  test('ends the value before an async exit has finished', async () => {
    const [releasing, released] = [gate(), gate()];
    const slow = { enter: () => 'a', exit: () => (releasing.open(), released) };
    let late: Promise<unknown> | undefined;
    const block = within(connection.bind(slow), () => void (late = releasing.then(() => connection.peek())));
    await expect(late).resolves.toBeUndefined();
    released.open();
    await block;
  });

  test("hands on a runner's value as it is, even a lazy thenable", () => {
    const query = { then: jest.fn() };
    const runner = connection.bind(fromCallback((body) => body(query)));
    expect(within(runner, (value) => [value, connection.get()])).toEqual([query, query]);
    expect(query.then).not.toHaveBeenCalled();
  });

  test('holds the value in each step of a generator, and hides it from the consumer', async () => {
    class Feed {
      @withContext(() => connection.bind(asyncManager('a')))
      async *rows() {
        yield connection.get();
        await flush();
        yield connection.get();
      }
    }
    for await (const row of new Feed().rows()) log.push(`${String(row)} ${String(connection.peek())}`);
    expect(log).toEqual(['enter a', 'a undefined', 'a undefined', 'exit a ok']);
  });

  test('may be used again after its exit, but not by two blocks at once', () => {
    const bound = connection.bind(manager('a'));
    expect(() => within([bound, bound], () => 1)).toThrow(/connection.bind.* entered already/);
    expect(within(bound, () => connection.get())).toBe('a');
    expect(log.map((line) => line.slice(0, 6))).toEqual(['enter ', 'exit a', 'enter ', 'exit a']);
  });

  test('refuses what is no context, by the name of the variable', () => {
    expect(() => user.bind('ann' as never)).toThrow('ContextVar "user".bind: expected a context');
  });
});

test('detached runs outside every variable, across awaits, and leaves the caller its own', async () => {
  const seen = await within([user.provide('ann'), connection.provide(1)], async () => [
    await detached(() => flush().then(() => [user.peek(), connection.peek()])),
    detached(() => within(user.provide('job'), () => user.get())),
    user.get(),
  ]);
  expect(seen).toEqual([[undefined, undefined], 'job', 'ann']);
});

test('a provided thenable is a plain value: it is not started, and the block stays sync', () => {
  const query = { then: jest.fn() };
  expect(within(connection.provide(query), () => connection.get() === query)).toBe(true);
  expect(query.then).not.toHaveBeenCalled();
});
