import {
  ContextError,
  currentSignal,
  deadline,
  DeadlineError,
  withContext,
  within,
} from 'context-decorators';
import { gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('its value is the current signal, which aborts on time and changes no outcome', async () => {
  const result = await within(deadline(100), async (signal) => {
    expect(currentSignal()).toBe(signal);
    await jest.advanceTimersByTimeAsync(99);
    expect(signal.aborted).toBe(false);
    await jest.advanceTimersByTimeAsync(1);
    expect(signal.reason).toBeInstanceOf(DeadlineError);
    expect(signal.reason).toMatchObject({
      code: 'ERR_DEADLINE',
      message: 'The deadline of 100 ms has passed.',
    });
    return 'finished anyway';
  });
  expect(result).toBe('finished anyway');
  expect(currentSignal()).toBeUndefined();
});

test('the time counts from the entry, not from the making', () => {
  const later = deadline(100);
  jest.advanceTimersByTime(500);
  expect(within(later, (signal) => signal.aborted)).toBe(false);
});

test('a deadline of zero has passed at once', () => {
  expect(within(deadline(0), (signal) => signal.aborted)).toBe(true);
});

test.each([
  [100, 500, [true, true]],
  [500, 100, [false, true]],
])('with %i ms around %i ms the earlier aborts the inner signal', (outerMs, innerMs, expected) => {
  within([deadline(outerMs), deadline(innerMs)], (outer, inner) => {
    jest.advanceTimersByTime(100);
    expect([outer.aborted, inner.aborted]).toEqual(expected);
    expect(inner.reason).toMatchObject({ message: 'The deadline of 100 ms has passed.' });
  });
});

test('a block that begins after the enclosing deadline starts aborted, with the same reason', () => {
  within(deadline(100), (outer) => {
    jest.advanceTimersByTime(100);
    expect(within(deadline(500), (inner) => inner.reason as unknown)).toBe(outer.reason);
  });
});

test('currentSignal() notices a deadline whose timer a blocked event loop has held up', () => {
  within([deadline(100), deadline(500), deadline(500)], (_outer, _middle, inner) => {
    jest.spyOn(performance, 'now').mockReturnValue(performance.now() + 100);
    expect([inner.aborted, currentSignal()?.aborted, inner.aborted]).toEqual([false, true, true]);
  });
});

test('no timer outlives a call, however it ends', async () => {
  class Service {
    @withContext(() => deadline(100))
    run<R>(body: () => R) {
      expect(jest.getTimerCount()).toBe(1);
      return body();
    }
  }
  const service = new Service();
  expect(service.run(() => 'sync')).toBe('sync');
  expect(() => service.run(() => fail('sync'))).toThrow('sync');
  await expect(service.run(async () => 'async')).resolves.toBe('async');
  await expect(service.run(async () => fail('async'))).rejects.toThrow('async');
  expect(jest.getTimerCount()).toBe(0);
});

test('a block that has ended no longer listens to the enclosing one', () => {
  within(deadline(100), (outer) => {
    const inner = within(deadline(500), (signal) => signal);
    jest.advanceTimersByTime(500);
    expect([outer.aborted, inner.aborted]).toEqual([true, false]);
  });
});

test('one manager refuses a second block while its first is open', async () => {
  const shared = deadline(100);
  const body = gate();
  const first = within(shared, () => body);
  expect(() => within(shared, () => {})).toThrow(ContextError);
  body.open();
  await first;
  expect(jest.getTimerCount()).toBe(0);
});

test.each([-1, NaN, Infinity, 2 ** 31])('%p ms is out of range', (ms) => {
  expect(() => deadline(ms)).toThrow(RangeError);
});

test.each(['100', undefined, null, new Date(0)])('%p is refused as no number', (ms) => {
  expect(() => deadline(ms as never)).toThrow('deadline: expected ms to be a number');
});
