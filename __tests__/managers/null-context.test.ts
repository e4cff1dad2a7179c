import { nullContext, within } from 'context-decorators';
import { fail } from '../support/recorder.js';

test('it gives its value, or undefined, and can be entered inside itself', () => {
  const seven = nullContext(7);
  expect(within([seven, seven, nullContext()], (...values) => values)).toEqual([7, 7, undefined]);
});

test('it suppresses nothing, even when its value is true', () => {
  expect(() => within(nullContext(true), () => fail('body'))).toThrow('body');
});

test('a promised value is awaited', async () => {
  await expect(within(nullContext(Promise.resolve(7)), (value) => value + 1)).resolves.toBe(8);
});
