import { patched, withContext, within } from 'context-decorators';
import { fail } from '../support/recorder.js';

const descriptorsOf = Object.getOwnPropertyDescriptors;

test('descriptors come back, absent and inherited keys are absent again, and no setter runs', () => {
  const tag = Symbol('tag');
  const setter = jest.fn();
  const target = Object.create(
    { inherited: 1 },
    {
      hidden: { value: 1, configurable: true },
      accessor: { get: () => 1, set: setter, enumerable: true, configurable: true },
      sealed: { value: 1, writable: true },
      empty: { value: undefined, configurable: true },
    },
  ) as Record<PropertyKey, unknown>;
  const before = descriptorsOf(target);
  const values = { hidden: 2, accessor: 2, sealed: 2, empty: 2, inherited: 2, absent: 2, [tag]: 2 };

  const seen = within(patched(target, values), (same) => Reflect.ownKeys(values).map((key) => same[key]));

  expect(seen).toEqual([2, 2, 2, 2, 2, 2, 2]);
  expect(descriptorsOf(target)).toStrictEqual(before);
  expect(setter).not.toHaveBeenCalled();
});

test('it restores after a body that assigns, deletes and throws', () => {
  const target: { a?: number; b?: number } = { a: 1, b: 1 };
  const block = () =>
    within(patched(target, { a: 2, b: 2 }), () => {
      target.a = 3;
      delete target.b;
      fail('body');
    });
  expect(block).toThrow('body');
  expect(target).toEqual({ a: 1, b: 1 });
});

test('when one property cannot be set, those before it are put back and the body does not run', () => {
  const target = Object.defineProperty({ first: 1, fixed: 1 }, 'fixed', {
    writable: false,
    configurable: false,
  });
  const body = jest.fn();
  expect(() => within(patched(target, { first: 2, added: 2, fixed: 2 }), () => void body())).toThrow('fixed');
  expect(target).toEqual({ first: 1, fixed: 1 });
  expect(body).not.toHaveBeenCalled();
});

test('when the body makes one property impossible to restore, that is an error and the rest come back', () => {
  const target = { first: 1 };
  const pin = () => Object.defineProperty(target, 'added', { configurable: false });
  const block = () => within(patched(target, { first: 2, added: 2 }), pin);
  expect(block).toThrow("can't remove added");
  expect(target.first).toBe(1);
});

test('a key named __proto__ is a key like any other', () => {
  const target = {};
  const values = JSON.parse('{ "__proto__": { "admin": true } }') as object;
  expect(within(patched(target, values), () => 'admin' in target)).toBe(false);
  expect(Reflect.ownKeys(target)).toEqual([]);
});

test('one manager serves a recursive method', () => {
  const flags = { quiet: false };
  const quiet = patched(flags, { quiet: true });
  class Walker {
    @withContext(() => quiet)
    descend(depth: number): boolean[] {
      return depth === 0 ? [] : [...this.descend(depth - 1), flags.quiet];
    }
  }
  expect([...new Walker().descend(3), flags.quiet]).toEqual([true, true, true, false]);
});

test.each([
  [null, {}, 'expected an object to patch'],
  ['text', {}, 'expected an object to patch'],
  [Promise.resolve({}), {}, 'Await it first'],
  [{}, { then() {} }, 'Await it first'],
  [{}, undefined, 'expected a plain object of new values'],
  [{}, 'key', 'expected a plain object of new values'],
  [{}, ['key'], 'expected a plain object of new values'],
  [{}, new Map([['key', 1]]), 'expected a plain object of new values'],
])('patching %p with %p is refused', (target, values, message) => {
  expect(() => patched(target as object, values as never)).toThrow(message);
});
