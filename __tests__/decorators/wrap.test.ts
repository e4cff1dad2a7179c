import { withContext, wrap, type Call } from 'context-decorators';
import { fail, recorder } from '../support/recorder.js';

test('wrap gives a function with the same name, length, this and arguments, and an empty className', () => {
  const { log, manager } = recorder();
  const calls: Call[] = [];
  function add(this: { base: number }, x: number, y: number) {
    return this.base + x + y;
  }
  const wrapped = wrap((call) => (calls.push(call), manager('a')), add);
  const self = { base: 10 };

  expect(wrapped.call(self, 1, 2)).toBe(13);
  expect([wrapped.name, wrapped.length]).toEqual(['add', 2]);
  expect(calls).toEqual([{ self, args: [1, 2], name: 'add', className: '' }]);
  expect(log).toEqual(['enter a', 'exit a ok']);
});

test('a wrapped async function rejects when its factory throws', async () => {
  const wrapped = wrap(
    (): Disposable => fail('factory'),
    async () => 1,
  );
  await expect(wrapped()).rejects.toThrow('factory');
});

test('a wrapped generator enters at its first step', () => {
  const { log, manager } = recorder();
  const rows = wrap(
    () => manager('a'),
    function* (count: number) {
      while (count--) yield count;
    },
  )(2);
  expect(log).toEqual([]);
  expect([...rows]).toEqual([1, 0]);
  expect(log).toEqual(['enter a', 'exit a ok']);
});

test('a fallback gets the error and the Call', () => {
  const parse = wrap(
    () => recorder().manager('a', () => true),
    (text: string): unknown => JSON.parse(text),
    { fallback: (error, { args }) => [(error as Error).name, ...args] },
  );
  expect(parse('{')).toEqual(['SyntaxError', '{']);
});

test('wrapping a decorated method leaves each factory its own Call', async () => {
  const { log, manager } = recorder();
  const naming = ({ className, name }: Call) => manager(`${className}.${name}`);
  class Service {
    @withContext(naming)
    async work() {}
  }
  await wrap(naming, Reflect.get(Service.prototype, 'work')).call(new Service());
  expect(log.slice(0, 2)).toEqual(['enter .work', 'enter Service.work']);
});

test('misuse names the function and the fix', () => {
  const { log, manager } = recorder();
  function save() {}
  expect(() => wrap(manager('a') as never, save)).toThrow(/^wrap of save: expected a factory.* pass \(\) =>/);
  expect(() => wrap(() => manager('a'), 7 as never)).toThrow('expected the second argument to be a function');
  expect(() => wrap(() => manager('a'), save, { only: [] } as never)).toThrow('there is no option "only"');
  expect(wrap(() => 7 as never, save)).toThrow(/^save: expected a context/);
  expect(
    wrap(
      () => 7 as never,
      () => 1,
    ),
  ).toThrow(/^wrap: expected a context/);
  expect(log).toEqual([]);
});
