import { Logger } from '@nestjs/common';
import { register } from 'prom-client';
import { Catalogue } from '../../examples/recipes/timing-histogram.js';
import { Reports } from '../../examples/recipes/timing-logger.js';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

/** Makes the call take `ms` on the fake clock. */
async function taking<R>(ms: number, call: Promise<R>) {
  jest.advanceTimersByTime(ms);
  return call;
}

test("slow calls go to Nest's logger, with the class as the context", async () => {
  const warn = jest.fn();
  Logger.overrideLogger({ log() {}, error() {}, warn });
  const reports = new Reports();

  await taking(200, reports.monthly(Promise.resolve([])));
  await expect(taking(250, reports.monthly(Promise.resolve([1, 2])))).resolves.toBe(2);
  await expect(taking(300, reports.monthly(Promise.reject(new Error('down'))))).rejects.toThrow('down');

  expect(warn.mock.calls).toEqual([
    ['monthly took 250 ms', 'Reports'],
    ['monthly failed after 300 ms', 'Reports'],
  ]);
});

test('every method of a class is observed in a Prometheus histogram, in seconds', async () => {
  const catalogue = new Catalogue();
  for (const ms of [250, 500]) await taking(ms, catalogue.count(Promise.resolve([])));
  expect(() => catalogue.parse('{')).toThrow(SyntaxError);

  expect((await register.metrics()).split('\n')).toEqual(
    expect.arrayContaining([
      'method_duration_seconds_bucket{le="0.25",method="Catalogue.count",outcome="ok"} 1',
      'method_duration_seconds_sum{method="Catalogue.count",outcome="ok"} 0.75',
      'method_duration_seconds_count{method="Catalogue.count",outcome="ok"} 2',
      'method_duration_seconds_count{method="Catalogue.parse",outcome="error"} 1',
    ]),
  );
});
