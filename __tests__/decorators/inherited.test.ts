import { EventEmitter } from 'node:events';
import 'reflect-metadata';
import { locked, timed, withContext, type Call, type StoredDecorator } from 'context-decorators';
import { whileSubscribed } from 'context-decorators/rxjs';
import { transactional, Transactions } from 'context-decorators/transactions';
import { firstValueFrom, of } from 'rxjs';

const seen: string[] = [];
beforeEach(() => seen.splice(0));

function noting({ className, name }: Call) {
  seen.push(`${className}.${name}`);
  return { enter() {}, exit() {} };
}
const choosing = (methods: object): StoredDecorator => withContext(noting, methods);

class Root {
  root() {}
  replaced() {}
  hidden() {}
}
class Base extends Root {
  base() {}
  static create() {}
}
Object.defineProperty(Base.prototype, 'hidden', { get: () => 'a getter' });

test('inherited covers the methods of every base class, once each, and changes no base class', () => {
  const members = () => [Root, Base].map(({ prototype }) => Object.getOwnPropertyDescriptors(prototype));
  const before = members();
  @withContext(noting, { inherited: true })
  class Service extends Base {
    override replaced() {
      super.replaced();
    }
  }
  for (const target of [new Service(), new Base()])
    for (const name of ['root', 'base', 'replaced'] as const) target[name]();

  expect(seen).toEqual(['Service.root', 'Service.base', 'Service.replaced']);
  expect(members()).toEqual(before);
  expect(Reflect.ownKeys(Service.prototype)).toEqual(['constructor', 'replaced', 'root', 'base']);
  expect(Object.keys(Service.prototype)).toEqual([]);
});

test("a base class from another realm is covered, but not that realm's Object", () => {
  @withContext(noting, { inherited: true })
  class Bus extends EventEmitter {}
  expect(Object.hasOwn(Bus.prototype, 'emit')).toBe(true);
  expect(Object.hasOwn(Bus.prototype, 'toString')).toBe(false);
});

test("an inherited method keeps its metadata, and its own decorators go inside the subclass's", async () => {
  class Controller {
    @withContext((call) => noting({ ...call, name: 'inner' })) async find() {}
  }
  Reflect.defineMetadata('path', '/a', Reflect.get(Controller.prototype, 'find'));
  @withContext(noting, { inherited: true })
  class Users extends Controller {}

  await new Users().find();
  await new Controller().find();
  expect(seen).toEqual(['Users.find', 'Users.inner', 'Controller.inner']);
  expect(Reflect.getMetadata('path', Reflect.get(Users.prototype, 'find'))).toBe('/a');
});

test.each([
  [{ only: ['root'] }, ['Service.root']],
  [{ except: ['root'] }, ['Service.base']],
])('%j may name an inherited method', (methods, expected) => {
  @choosing({ ...methods, inherited: true })
  class Service extends Base {}
  new Service().root();
  new Service().base();
  expect(seen).toEqual(expected);
});

test.each([
  [{ only: ['root'] }, 'It declares: own. To reach it, add inherited: true.'],
  [{ only: ['hidden'], inherited: true }, 'that this class has. It has: root, replaced, base, own.'],
  [{ inherited: 'yes' }, 'expected inherited to be a boolean, got "yes"'],
])('%j is refused', (methods, message) => {
  expect(() => {
    @choosing(methods)
    class Service extends Base {
      own() {}
    }
    return Service;
  }).toThrow(message);
});

test('on a method, inherited is refused', () => {
  expect(() => {
    class Service {
      @choosing({ inherited: true }) work() {}
    }
    return Service;
  }).toThrow('only, except and inherited choose among the methods of a class');
});

test('every built-in decorator takes it', async () => {
  const db = new Transactions({ handle: {}, begin: (run) => run({}) });
  const note = <Value>(decorator: string, value: Value) => (seen.push(decorator), value);
  class Repository {
    async save() {}
    changes() {
      return of(1);
    }
  }
  @timed({ inherited: true, only: ['save'], report: () => note('timed', 0) })
  @locked({ inherited: true, only: ['save'], key: () => note('locked', 'key') })
  @transactional(() => note('transactional', db), { inherited: true, only: ['save'] })
  @whileSubscribed(noting, { inherited: true, only: ['changes'] })
  class Users extends Repository {}

  await new Users().save();
  await firstValueFrom(new Users().changes());
  expect(seen).toEqual(['locked', 'transactional', 'timed', 'Users.changes']);
});
