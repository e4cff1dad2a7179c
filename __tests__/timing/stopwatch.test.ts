import { ContextError, stopwatch, within, type Timing } from 'context-decorators';
import { flush } from '../support/gate.js';
import { fail } from '../support/recorder.js';

beforeEach(() => jest.useFakeTimers());
afterEach(() => {
  jest.useRealTimers();
  jest.restoreAllMocks();
});

const silent = { report() {} };

test('elapsedMs counts from the entry, is live in the body, and is frozen after it', () => {
  const manager = stopwatch(silent);
  jest.advanceTimersByTime(1000);
  const seen: number[] = [];
  const watch = within(manager, (running) => {
    for (const ms of [5, 10]) {
      jest.advanceTimersByTime(ms);
      seen.push(running.elapsedMs);
    }
    return running;
  });
  jest.advanceTimersByTime(1000);
  expect([...seen, watch.elapsedMs]).toEqual([5, 15, 15]);
});

test('setting the wall clock changes nothing', () => {
  const elapsedMs = within(stopwatch(silent), (watch) => {
    jest.setSystemTime(0);
    jest.advanceTimersByTime(5);
    return watch.elapsedMs;
  });
  expect(elapsedMs).toBe(5);
});

test('a report has the label, the duration and the failure, even a thrown undefined', async () => {
  const report = jest.fn();
  const block = within(stopwatch({ label: 'load', report }), async () => {
    await jest.advanceTimersByTimeAsync(7);
    fail(undefined);
  });
  await expect(block).rejects.toBeUndefined();
  expect(report.mock.calls).toStrictEqual([
    [{ label: 'load', durationMs: 7, failure: { error: undefined } }, undefined],
  ]);
});

test('slowerThanMs reports only what took longer', () => {
  const reported: number[] = [];
  const report = ({ durationMs }: Timing) => reported.push(durationMs);
  for (const ms of [49, 50, 51])
    within(stopwatch({ slowerThanMs: 50, report }), () => jest.advanceTimersByTime(ms));
  within(stopwatch({ report }), () => {});
  expect(reported).toEqual([51, 0]);
});

test('the default report is one line, whatever the label holds', () => {
  const lines = jest.spyOn(console, 'log').mockImplementation(() => {});
  within(stopwatch(), () => jest.advanceTimersByTime(12));
  expect(() => within(stopwatch({ label: '%s\n\x1b[2J' }), () => fail('body'))).toThrow('body');
  expect(lines.mock.calls).toEqual([['stopwatch took 12.0 ms'], ['%s\\u000a\\u001b[2J failed after 0.0 ms']]);
});

test.each([
  ['throws', () => fail('reporter'), 2],
  ['rejects', async () => fail('reporter'), 2],
  ['never settles', () => new Promise(() => {}), 0],
  ['returns true', () => true, 0],
])('a reporter that %s changes no outcome, and a sync call stays sync', async (_name, report, complaints) => {
  const logged = jest.spyOn(console, 'error').mockImplementation(() => {});
  expect(within(stopwatch({ report }), () => 'result')).toBe('result');
  expect(() => within(stopwatch({ report }), () => fail('body'))).toThrow('body');
  await flush();
  expect(logged).toHaveBeenCalledTimes(complaints);
});

test('one stopwatch refuses a second block while it runs', () => {
  const shared = stopwatch(silent);
  expect(() => within([shared, shared], () => {})).toThrow(ContextError);
});

test.each([
  ['label', 'expected an options object'],
  [null, 'expected an options object'],
  [{ slowerThan: 5 }, 'no option "slowerThan"'],
  [{ only: [] }, 'no option "only"'],
  [{ label: 7 }, 'expected label to be a string'],
  [{ report: {} }, 'expected report to be a function'],
  [{ slowerThanMs: '5' }, 'expected slowerThanMs to be a number'],
  [{ slowerThanMs: -1 }, 'expected slowerThanMs to be from 0'],
])('the options %j are refused', (options, message) => {
  expect(() => stopwatch(options as never)).toThrow(message);
});
