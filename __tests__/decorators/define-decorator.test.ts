import 'reflect-metadata';
import { defineDecorator, suppress, withContext, type Call, type StoredDecorator } from 'context-decorators';
import { recorder, thrownBy } from '../support/recorder.js';

const { log, manager } = recorder();
beforeEach(() => log.splice(0));

const step = defineDecorator('step', ({ name }, label: string = 'step') => manager(`${label} ${name}`));
const entries = () => log.filter((line) => line.startsWith('enter'));

test("for each call, the factory gets the call and the decorator's arguments", () => {
  const seen: unknown[] = [];
  const noted = defineDecorator('noted', (call, ...args: unknown[]) => {
    seen.push([call, args]);
    return manager('noted');
  });
  class Service {
    @noted({ level: 1 }, 'a', 2) double(n: number) {
      return n * 2;
    }
  }
  const self = new Service();

  expect(seen).toEqual([]);
  expect([self.double(1), self.double(2)]).toEqual([2, 4]);
  expect(seen).toEqual(
    [1, 2].map((n) => [{ self, args: [n], name: 'double', className: 'Service' }, [{ level: 1 }, 'a', 2]]),
  );
  expect(noted.name).toBe('noted');
});

test('an argument can be a function of the call', async () => {
  const keyed = defineDecorator('keyed', (call, key: (call: Call) => string) => manager(key(call)));
  class Wallet {
    private readonly region = 'eu';
    @keyed(({ self, args: [id] }) => `${self.region}:${id.toFixed()}`) async pay(_id: number) {}
  }
  await new Wallet().pay(7);
  expect(entries()).toEqual(['enter eu:7']);
});

test('on a class it covers each kind of method, and onClass chooses among them', async () => {
  class Base {
    inherited() {}
  }
  @step('all')
  @step.onClass({ except: ['later', 'rows'], inherited: true }, 'some')
  class Service extends Base {
    plain() {}
    async later() {}
    *rows() {}
  }
  const service = new Service();
  service.plain();
  await service.later();
  service.rows().next();

  expect(entries()).toEqual(['enter all plain', 'enter some plain', 'enter all later', 'enter all rows']);
  service.inherited();
  expect(entries()).toContain('enter some inherited');
});

test('stacked with the built-in decorators on an async method, it adds no tick', async () => {
  class Service {
    @step() async one() {}
    @step() @withContext(() => manager('middle')) @step() async three() {}
  }
  const settled: string[] = [];
  const service = new Service();
  await Promise.all(
    (['three', 'one'] as const).map((name) => service[name]().then(() => settled.push(name))),
  );
  expect(settled).toEqual(['three', 'one']);
});

test('the method keeps its name, length and metadata', () => {
  const route: StoredDecorator = (target, _context, descriptor) => {
    Reflect.defineMetadata(
      'path',
      '/a',
      (descriptor as { value: object } | undefined)?.value ?? (target as object),
    );
  };
  class Service {
    @step() @route find(_id: string) {}
  }
  const find = Reflect.get(Service.prototype, 'find') as () => void;
  expect([find.name, find.length, Reflect.getMetadata('path', find)]).toEqual(['find', 1, '/a']);
});

test('a class is a fair argument', () => {
  const ignoring = defineDecorator('ignoring', (_call, type: new () => Error) => suppress(type));
  class NotFound extends Error {}
  class Service {
    @ignoring(NotFound) find(): void {
      throw new NotFound();
    }
  }
  expect(new Service().find()).toBeUndefined();
});

describe('a mistake is refused in the name of the decorator', () => {
  const bare = step as unknown as StoredDecorator;
  const stored: StoredDecorator = step();
  const choosing = (methods: unknown): StoredDecorator => step.onClass(methods as never);
  const onMethod = (decorate: StoredDecorator) => {
    class Service {
      @decorate target() {}
    }
    return Service;
  };
  const onField = (decorate: StoredDecorator) => {
    class Service {
      @decorate target = 1;
    }
    return Service;
  };
  const onClass = (decorate: StoredDecorator) => {
    @decorate
    class target {
      work() {}
    }
    return new target();
  };

  test.each<[string, () => unknown]>([
    ['@step on target: the parentheses are missing. Write @step(…).', () => onMethod(bare)],
    ['@step on target: the parentheses are missing', () => onField(bare)],
    ['@step on target: the parentheses are missing', () => onClass(bare)],
    ['@step on target: this is a field', () => onField(stored)],
    ['@step.onClass on target: only, except and inherited choose', () => onMethod(choosing({ only: [] }))],
    ['@step.onClass on target: there is no option "olny"', () => onClass(choosing({ olny: [] }))],
    ['@step.onClass on target: expected an options object, got "work"', () => onClass(choosing('work'))],
    [
      'defineDecorator: expected a name first, got a function',
      () => defineDecorator(manager as never, manager as never),
    ],
    ['defineDecorator of @a: expected a factory', () => defineDecorator('a', manager('a') as never)],
  ])('%s', (message, mistake) => {
    const error = thrownBy(mistake);
    expect(error).toBeInstanceOf(TypeError);
    expect((error as Error).message.replace('Service.', '')).toContain(message);
  });
});
