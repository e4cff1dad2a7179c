import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { register } from 'prom-client';
import { stopMetrics } from '../../examples/recipes/diagnostics-metrics.js';
import { stopSpans } from '../../examples/recipes/diagnostics-spans.js';
import { elapse, useFakeClockAndCheckForLeaks } from '../locking/scene.js';
import { conflict, Shop, taking } from './shop.js';

useFakeClockAndCheckForLeaks();

const exporter = new InMemorySpanExporter();
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
beforeAll(() => provider.register());
afterAll(() => {
  stopMetrics();
  stopSpans();
  for (const api of [trace, context, propagation]) api.disable();
});

test('the metrics show time waited and time held for each method, whatever the number of keys', async () => {
  const shop = new Shop();
  const calls = ['ada', 'bob', 'eve'].flatMap((key) => [
    shop.pay(key, taking(250)),
    shop.pay(key, taking(500)),
    shop.refund(key),
  ]);
  calls.push(shop.order(jest.fn(taking(500)).mockRejectedValueOnce(conflict())));
  calls.push(shop.ship('ada', () => shop.provider.lose('ada')));
  void Promise.allSettled(calls);
  await elapse(200);
  expect(await register.metrics()).toContain('\nlock_longest_hold_seconds 0.2\n');
  await elapse(1000);

  const text = await register.metrics();
  expect(text).not.toMatch(/ada|bob|eve/);
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      'lock_wait_seconds_sum{method="Shop.pay",outcome="acquired"} 0.75',
      'lock_wait_seconds_count{method="Shop.refund",outcome="timeout"} 3',
      'lock_hold_seconds_sum{method="Shop.pay"} 2.25',
      'lock_lost_total{method="Shop.ship"} 1',
      'lock_longest_hold_seconds 0',
      'transaction_seconds_sum{method="Shop.order",outcome="committed"} 0.5',
      'transaction_seconds_count{method="Shop.order",outcome="rolledBack"} 1',
      'transaction_retries_total{method="Shop.order"} 1',
    ]),
  );
});

test("each wait, hold and transaction is a child of its own caller's span", async () => {
  exporter.reset();
  const shop = new Shop();
  const names = new Map<string | undefined, string>();
  const request = (name: string, call: () => Promise<unknown>) =>
    trace.getTracer('test').startActiveSpan(name, (span) => {
      names.set(span.spanContext().spanId, name);
      call().catch(() => undefined);
    });
  request('first', () => shop.pay('a', taking(100)));
  request('second', () => shop.pay('a', () => shop.order(taking(30))));
  request('third', () => shop.refund('a'));
  await elapse(1000);

  const spans = exporter.getFinishedSpans().map(({ parentSpanContext, name, duration, status }) => {
    return [names.get(parentSpanContext?.spanId), name, Math.round(duration[1] / 1e6), status.code];
  });
  expect(spans).toEqual([
    ['third', 'lock wait', 50, SpanStatusCode.ERROR],
    ['first', 'lock hold', 100, SpanStatusCode.UNSET],
    ['second', 'lock wait', 100, SpanStatusCode.UNSET],
    ['second', 'transaction', 30, SpanStatusCode.UNSET],
    ['second', 'lock hold', 30, SpanStatusCode.UNSET],
  ]);
});
