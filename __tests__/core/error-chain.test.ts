import { within } from 'context-decorators';
import { thrownBy } from '../support/recorder.js';

type Linked = Error & { error?: unknown; suppressed?: unknown };

/** What a block throws when its body throws the first error, and its exits the others in turn. */
function afterThrowing(...errors: unknown[]) {
  const [body, ...exits] = errors.map((error) => (): void => {
    throw error;
  });
  const managers = exits.reverse().map((exit) => ({ enter() {}, exit }));
  return thrownBy(() => within(managers, body)) as Linked;
}

const hidden = (value: unknown) => ({ value, enumerable: false, writable: true, configurable: true });

test('an error that no manager touches arrives as the same object, unchanged', () => {
  const error = new Error('body');
  expect(afterThrowing(error)).toBe(error);
  expect(afterThrowing(error, error)).toBe(error);
  expect(Object.getOwnPropertyNames(error).sort()).toEqual(['message', 'stack']);
});

test.each([new Error('body'), 'text', undefined])(
  'an error with no cause gets %p as its cause',
  (earlier) => {
    const error = new RangeError('exit');
    expect(afterThrowing(earlier, error)).toBe(error);
    expect(Object.getOwnPropertyDescriptor(error, 'cause')).toStrictEqual(hidden(earlier));
  },
);

test('an error with a cause keeps it, and gets the earlier one as a non-enumerable `suppressed`', () => {
  const [earlier, cause] = [new Error('body'), new Error('disk')];
  const error = new Error('exit', { cause });
  expect(afterThrowing(earlier, error)).toBe(error);
  expect(error.cause).toBe(cause);
  expect(Object.getOwnPropertyDescriptor(error, 'suppressed')).toEqual(hidden(earlier));
});

test.each([
  ['a string', 'exit'],
  ['undefined', undefined],
  ['a frozen error', Object.freeze(new Error('exit'))],
  ['an error with both links taken', Object.assign(new Error('exit', { cause: 1 }), { suppressed: 2 })],
])('%s goes into a SuppressedError with the earlier one', (_, error) => {
  const earlier = new Error('body');
  const thrown = afterThrowing(earlier, error);
  expect(thrown.name).toBe('SuppressedError');
  expect(thrown.error).toBe(error);
  expect(thrown.suppressed).toBe(earlier);
});

describe.each([
  ['cause', (to: unknown) => new Error('outer', { cause: to })],
  ['cause of a cause', (to: unknown) => new Error('outer', { cause: new Error('middle', { cause: to }) })],
  ['suppressed', (to: unknown) => Object.assign(new Error('outer'), { suppressed: to })],
  ['member of an AggregateError', (to: unknown) => new AggregateError([new Error('other'), to])],
])('errors that are linked by a %s are left as they are', (_, leadingTo) => {
  test.each(['the new one leads to the earlier', 'the earlier one leads to the new'])('when %s', (way) => {
    const inner = new Error('inner');
    const outer = leadingTo(inner);
    const links = () => [inner, outer].map((error) => Object.getOwnPropertyNames(error));
    const before = links();
    const [earlier, error] = way.startsWith('the new') ? [inner, outer] : [outer, inner];
    expect(afterThrowing(earlier, error)).toBe(error);
    expect(links()).toEqual(before);
  });
});

test('throwing an error from deep in the chain again makes no cycle', () => {
  const [first, second, third] = ['first', 'second', 'third'].map((label) => new Error(label));
  expect(afterThrowing(first, second, third, first)).toBe(first);
  expect([third.cause, second.cause, first.cause]).toEqual([second, first, undefined]);
});

test('a link that was added after an earlier block makes no cycle', () => {
  const [shared, late] = [new Error('shared'), new Error('late')];
  afterThrowing(shared, new Error('exit'));
  shared.cause = late;
  expect(afterThrowing(new Error('body', { cause: shared }), late)).toBe(late);
  expect(late.cause).toBeUndefined();
});

test('a chain that already has a cycle is walked once', () => {
  const earlier = new Error('body');
  earlier.cause = new Error('back', { cause: earlier });
  expect(afterThrowing(earlier, new Error('exit')).cause).toBe(earlier);
});

test('an error whose cause throws when it is read still arrives, with the earlier one', () => {
  const earlier = new Error('body');
  const error = Object.defineProperty(new Error('exit'), 'cause', {
    get() {
      throw new Error('getter');
    },
  });
  const thrown = afterThrowing(earlier, error);
  expect(thrown.error).toBe(error);
  expect(thrown.suppressed).toBe(earlier);
});

test('errors that are thrown again in later blocks make no cycle', () => {
  const [a, b, c] = ['a', 'b', 'c'].map((name) => new Error(name));
  afterThrowing(b, a);
  afterThrowing(c, b);
  expect(afterThrowing(a, c)).toBe(c);
  expect([a.cause, b.cause, c.cause]).toEqual([b, c, undefined]);
});
