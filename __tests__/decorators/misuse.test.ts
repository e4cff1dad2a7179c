import { ContextDecorator, contextManager, withContext, type StoredDecorator } from 'context-decorators';
import { recorder, thrownBy } from '../support/recorder.js';

const { log, manager } = recorder();
beforeEach(() => log.splice(0));

class Audit extends ContextDecorator {
  enter() {}
  exit() {}
}
const step = contextManager(function* step() {
  yield;
});

/** Each defines a class, with the decorator on a member named `target`. */
const SITES = {
  method: (decorate: StoredDecorator) => {
    class Service {
      @decorate target() {}
    }
    return Service;
  },
  'static method': (decorate: StoredDecorator) => {
    class Service {
      @decorate static target() {}
    }
    return Service;
  },
  class: (decorate: StoredDecorator) => {
    @decorate
    class target {}
    return target;
  },
  field: (decorate: StoredDecorator) => {
    class Service {
      @decorate target = () => undefined;
    }
    return Service;
  },
  getter: (decorate: StoredDecorator) => {
    class Service {
      @decorate get target() {
        return log.length;
      }
    }
    return Service;
  },
  setter: (decorate: StoredDecorator) => {
    class Service {
      @decorate set target(_value: number) {}
    }
    return Service;
  },
};

/** Only the legacy dialect tells a member's decorator the name of its class. */
function refusalOf(define: () => unknown) {
  const error = thrownBy(define);
  expect(error).toBeInstanceOf(TypeError);
  return (error as Error).message.replace('Service.', '');
}

describe.each(['field', 'getter', 'setter'] as const)('a %s is refused by name, with the fix', (kind) => {
  test.each<[string, StoredDecorator]>([
    ['@withContext', withContext(() => manager('a'))],
    ['@Audit.decorate', Audit.decorate()],
    ['@step.decorate', step.decorate()],
  ])('by %s', (title, decorate) => {
    expect(refusalOf(() => SITES[kind](decorate))).toBe(
      `${title} on target: this is a ${kind}, and only methods and classes can be decorated. ` +
        'Make it a method, or use wrap(factory, fn) for a function value.',
    );
  });
});

describe('a forgotten () is refused by name', () => {
  test.each(['method', 'static method', 'class', 'field'] as const)('after withContext on a %s', (kind) => {
    expect(refusalOf(() => SITES[kind](withContext as never))).toBe(
      '@withContext on target: the parentheses are missing. Write @withContext(…).',
    );
  });

  const owners = [
    ['a ContextDecorator', Audit],
    ['a factory', step],
  ] as unknown as [string, { decorate: StoredDecorator }][];

  test.each(owners)('after the decorate of %s', (_, owner) => {
    const onMethod = () => {
      class Service {
        @owner.decorate target() {}
      }
      return Service;
    };
    const onClass = () => {
      @owner.decorate
      class target {}
      return target;
    };
    for (const define of [onMethod, onClass]) {
      expect(refusalOf(define)).toMatch(/\.decorate on target: the parentheses are missing/);
    }
  });
});

test.each<[string, unknown[], RegExp]>([
  ['a manager', [manager('a')], /expected a factory.* It is a context itself: pass \(\) => makeIt\(\)/],
  ["a manager's class", [Audit], /expected a factory, got a class. Pass \(\) => new Audit\(…\)/],
  ['a list', [[manager('a')]], /got an array. Pass \(\) => context/],
  ['nothing', [], /got undefined. Pass \(\) => context/],
  ['an unknown option', [step, { fallbak: String }], /no option "fallbak". Use fallback, only, except/],
  ['a value as the fallback', [step, { fallback: 0 }], /expected fallback to be a function, got 0/],
  ['null as the options', [step, null], /expected an options object, got null/],
  ['only, on a method', [step, { only: ['target'] }], /choose among the methods of a class. Remove them/],
])('withContext given %s is refused when the class is defined', (_, args, fix) => {
  const message = refusalOf(() => SITES.method(Reflect.apply(withContext, undefined, args) as never));
  expect(message).toMatch(/^@withContext on target: /);
  expect(message).toMatch(fix);
  expect(log).toEqual([]);
});

test('a factory that returns no context fails the call by name, and unwinds the decorators above', async () => {
  const above = () => withContext(() => manager('above'));
  const broken: StoredDecorator = withContext(() => step as never);
  class Service {
    @above() @broken plain() {}
    @above() @broken async later() {}
    @above() @broken *rows() {}
    @above() @broken async *laterRows() {}
  }
  for (const name of ['plain', 'later', 'rows', 'laterRows'] as const) {
    const call = async () => ((await new Service()[name]()) as Generator).next();
    await expect(call).rejects.toThrow(
      new RegExp(`^Service.${name}: expected a context .* got a function. If it makes a context, call it`),
    );
    expect(log.splice(0)).toEqual(['enter above', expect.stringMatching(/^exit above Service/)]);
  }
});

test('a factory used as a decorator, without .decorate, is refused', () => {
  const step = contextManager(function* step() {
    yield;
  }) as unknown as StoredDecorator;
  expect(() => {
    class Jobs {
      @step run() {}
    }
    return Jobs;
  }).toThrow(/^@step on (Jobs\.)?run: this makes a context\. Write @step\.decorate/);
});

test('a class that has only static methods is refused, since nothing would be decorated', () => {
  expect(() => {
    @withContext(() => manager('a'))
    class Tools {
      static run() {}
    }
    return Tools;
  }).toThrow('@withContext on Tools: this class declares no instance method.');
});
