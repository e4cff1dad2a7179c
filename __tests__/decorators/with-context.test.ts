import { AsyncLocalStorage } from 'node:async_hooks';
import { withContext, type Call, type StoredDecorator } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail, recorder } from '../support/recorder.js';

test('a sync method under sync managers returns its value directly, the top decorator outermost', () => {
  const { log, manager } = recorder();
  class Service {
    @withContext(() => manager('top'))
    @withContext(() => [manager('a'), () => manager('b')])
    add(x: number, y: number) {
      log.push('body');
      return x + y;
    }
  }
  expect(log).toEqual([]);
  expect(new Service().add(1, 2)).toBe(3);
  expect(log).toEqual(['enter top', 'enter a', 'enter b', 'body', 'exit b ok', 'exit a ok', 'exit top ok']);
});

test('an async method under sync managers starts at once, as it does undecorated', async () => {
  const { log, manager } = recorder();
  class Service {
    @withContext(() => manager('a'))
    @withContext(() => manager('b'))
    async work() {
      log.push('body');
    }
  }
  const call = new Service().work();
  expect(log).toEqual(['enter a', 'enter b', 'body']);
  await call;
});

test('the factory and enter get the Call, whose className is that of the receiver', () => {
  const calls: unknown[] = [];
  const noting = (call: Call) => {
    calls.push(call);
    return { enter: (given?: Call) => expect(given).toBe(call), exit() {} };
  };
  const secret = Symbol('secret');
  class Base {
    @withContext(noting)
    work(..._args: unknown[]) {}

    @withContext(noting)
    static create() {}

    @withContext(noting)
    [secret]() {}
  }
  class Derived extends Base {}
  const [base, derived] = [new Base(), new Derived()];

  base.work(1, undefined);
  derived.work();
  base.work.call(undefined);
  Derived.create();
  base[secret]();

  expect(calls).toStrictEqual([
    { self: base, args: [1, undefined], name: 'work', className: 'Base' },
    { self: derived, args: [], name: 'work', className: 'Derived' },
    { self: undefined, args: [], name: 'work', className: '' },
    { self: Derived, args: [], name: 'create', className: 'Derived' },
    { self: base, args: [], name: '[secret]', className: 'Base' },
  ]);
});

test("the method gets its own `this` and exactly the caller's arguments", async () => {
  const { manager } = recorder();
  class Service {
    @withContext(() => manager('a'))
    plain(_x?: number, _y?: number) {
      return [this, arguments.length];
    }

    @withContext(() => manager('a'))
    @withContext(() => manager('b'))
    async later(_x?: number, _y?: number) {
      return [this, arguments.length];
    }
  }
  const service = new Service();
  const seen = [service.plain(), service.plain(1, undefined), await service.later(1)];
  expect(seen.map(([self, count]) => [self === service, count])).toEqual([
    [true, 0],
    [true, 2],
    [true, 1],
  ]);
});

test('overlapping and recursive calls each have their own manager', async () => {
  const { log, manager } = recorder();
  class Service {
    @withContext(({ args: [name] }) => manager(name))
    async work(_name: string, inside: () => Promise<void>) {
      await inside();
    }
  }
  const [service, slow] = [new Service(), gate()];
  const first = service.work('a', () => service.work('b', () => slow));
  await service.work('c', flush);
  slow.open();
  await first;
  expect(log).toEqual(['enter a', 'enter b', 'enter c', 'exit c ok', 'exit b ok', 'exit a ok']);
});

test('an async method rejects, and never throws, when its factory or enter does', async () => {
  const { manager } = recorder();
  const broken = { enter: (): void => fail('enter'), exit() {} };
  class Service {
    @withContext((): Disposable => fail('factory'))
    async alone() {}

    @withContext(() => manager('a'))
    @withContext(() => broken)
    async stacked() {}

    @withContext(() => manager('a', () => true))
    @withContext(() => broken, { fallback: () => undefined })
    async suppressed() {}
  }
  await expect(new Service().alone()).rejects.toThrow('factory');
  await expect(new Service().stacked()).rejects.toThrow('enter');
  await expect(new Service().suppressed()).resolves.toBeUndefined();
});

test('an async factory may give a context or a list, and makes an ordinary method return a promise', async () => {
  const { log, manager } = recorder();
  const unchecked: StoredDecorator = withContext(async () => [manager('a'), manager('b')]);
  class Service {
    @unchecked
    work(): unknown {
      return 7;
    }
  }
  await expect(new Service().work()).resolves.toBe(7);
  expect(log).toEqual(['enter a', 'enter b', 'exit b ok', 'exit a ok']);
});

test('a lazy thenable that a method returns runs once, inside the context', async () => {
  const { log, manager } = recorder();
  const storage = new AsyncLocalStorage<string>();
  const scoped = () => ({ ...manager('a'), around: <R>(body: () => R) => storage.run('a', body) });
  const query: PromiseLike<string> = {
    then: (ok) => Promise.resolve((log.push(`query in ${String(storage.getStore())}`), 'rows')).then(ok),
  };
  class Repository {
    @withContext(scoped)
    @withContext(() => manager('b'))
    find() {
      return query;
    }

    @withContext(scoped)
    @withContext(() => manager('b'))
    async findLater() {
      return query;
    }
  }
  for (const name of ['find', 'findLater'] as const) {
    expect(await new Repository()[name]()).toBe('rows');
    expect(log.splice(0)).toEqual(['enter a', 'enter b', 'query in a', 'exit b ok', 'exit a ok']);
  }
});

test('a plain object with a subscribe method is returned as it is', () => {
  const store = { subscribe: jest.fn() };
  class Service {
    @withContext(() => recorder().manager('a'))
    open() {
      return store;
    }
  }
  expect(new Service().open()).toBe(store);
  expect(store.subscribe).not.toHaveBeenCalled();
});

describe('a fallback', () => {
  test('gets the error and the Call, and the decorators above see its result', async () => {
    const { manager } = recorder();
    const above = jest.fn();
    class Service {
      @withContext(() => manager('above', above))
      @withContext(() => manager('a', () => true), {
        fallback: (error, { name, args }) => `${name}(${args.join()}) ${(error as Error).message}`,
      })
      @withContext(() => manager('below'))
      async work(_id: number): Promise<string> {
        return fail('failed');
      }
    }
    expect(await new Service().work(7)).toBe('work(7) failed');
    expect(above.mock.calls).toEqual([[undefined, 'work(7) failed']]);
  });

  test('does not answer for a suppression by another decorator', async () => {
    const { manager } = recorder();
    class Service {
      @withContext(() => manager('a'), { fallback: () => 'fallback' })
      @withContext(() => manager('b', () => true))
      async work(): Promise<unknown> {
        return fail('body');
      }
    }
    expect(await new Service().work()).toBeUndefined();
  });
});

test('an override is decorated only if it says so, and super runs the contexts of the base', async () => {
  const { log, manager } = recorder();
  class Base {
    @withContext(() => manager('base'))
    async work() {}
  }
  class Derived extends Base {
    @withContext(() => manager('derived'))
    override async work() {
      await super.work();
    }
  }
  await new Derived().work();
  expect(log).toEqual(['enter derived', 'enter base', 'exit base ok', 'exit derived ok']);
});

test('a manager that throws when asked for around is not left entered', async () => {
  const { log, manager } = recorder();
  const strict = () => Object.defineProperty(manager('a'), 'around', { get: () => fail('no around') });
  class Service {
    @withContext(strict) async single() {}
    @withContext(strict) @withContext(strict) async stacked() {}
  }
  await expect(new Service().single()).rejects.toThrow('no around');
  expect(log.splice(0)).toEqual(['enter a', 'exit a no around']);
  await expect(new Service().stacked()).rejects.toThrow('no around');
  expect(log).toEqual(['enter a', 'exit a no around']);
});

test('an async method rejects, and does not throw, if its receiver cannot be read', async () => {
  const { manager } = recorder();
  const factory = () => manager('a');
  class Service {
    @withContext(factory) async single() {}
    @withContext(factory) @withContext(factory) async stacked() {}
  }
  const service = Object.defineProperty(new Service(), 'constructor', { get: () => fail('no class') });
  await expect(service.single()).rejects.toThrow('no class');
  await expect(service.stacked()).rejects.toThrow('no class');
});
