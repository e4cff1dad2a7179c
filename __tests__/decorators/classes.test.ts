import { withContext, type Call, type StoredDecorator } from 'context-decorators';
import { recorder } from '../support/recorder.js';

function naming() {
  const names: string[] = [];
  const factory = ({ name }: Call) => ({ enter: () => names.push(name), exit() {} });
  return { names, factory };
}

test('on a class, a decorator covers each method that it declares itself, whatever its kind', async () => {
  const { names, factory } = naming();
  const secret = Symbol('secret');
  class Base {
    inherited() {}
  }
  @withContext(factory)
  class Service extends Base {
    field = () => undefined;
    get size() {
      return names.push('the getter ran');
    }
    plain() {}
    async later() {}
    *rows() {}
    [secret]() {}
  }
  class Derived extends Service {
    added() {}
  }

  const service = new Derived();
  const rows = service.rows();
  for (const name of ['inherited', 'field', 'added', 'plain', 'later', secret] as const)
    await service[name]();
  rows.next();

  expect(names).toEqual(['plain', 'later', '[secret]', 'rows']);
  expect(Object.keys(Service.prototype)).toEqual([]);
  expect(Service.prototype.constructor).toBe(Service);
});

test('the decorators of a class go outside those of its methods, the top one outermost', async () => {
  const { log, manager } = recorder();
  @withContext(() => manager('top'))
  @withContext(() => manager('class'))
  class Service {
    @withContext(() => manager('method'))
    async work() {}
  }
  await new Service().work();
  expect(log.slice(0, 3)).toEqual(['enter top', 'enter class', 'enter method']);
});

test.each([
  [{ only: ['a'] }, ['a']],
  [{ only: ['a', 'a'] }, ['a']],
  [{ only: [] }, []],
  [{ except: ['a'] }, ['b', 'c']],
  [{ only: ['a', 'b'], except: ['b'] }, ['a']],
])('%j narrows it to %j', (selection, expected) => {
  const { names, factory } = naming();
  const narrowed: StoredDecorator = withContext(factory, selection as never);
  @narrowed
  class Service {
    a() {}
    b() {}
    c() {}
  }
  for (const name of ['a', 'b', 'c'] as const) new Service()[name]();
  expect(names).toEqual(expected);
});

test.each([
  [
    { only: ['wrok'] },
    'only lists "wrok", which is no instance method that this class declares. It declares: work.',
  ],
  [{ except: ['size'] }, 'except lists "size", which is no instance method'],
  [{ only: ['toString'] }, 'only lists "toString", which is no instance method'],
  [{ only: 'work' }, 'expected only to be an array of method names, got "work"'],
])('%j is refused when the class is defined', (selection, message) => {
  const narrowed: StoredDecorator = withContext(naming().factory, selection as never);
  expect(() => {
    @narrowed
    class Service {
      get size() {
        return 0;
      }
      work() {}
    }
    return Service;
  }).toThrow(`@withContext on Service: ${message}`);
});
