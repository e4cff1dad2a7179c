import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { Checkout } from '../../examples/recipes/tracing.js';
import { gate } from '../support/gate.js';

const exporter = new InMemorySpanExporter();
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
beforeAll(() => provider.register());
afterAll(async () => {
  await provider.shutdown();
  for (const api of [trace, context, propagation]) api.disable();
});

test('overlapping calls each get a span, with the inner call as its child and a failure as its status', async () => {
  const [full, empty] = [gate<number[]>(), gate<number[]>()];
  const [first, second] = [new Checkout().pay(full), new Checkout().pay(empty)];
  empty.open([]);
  await expect(second).rejects.toThrow('empty');
  full.open([2, 3]);
  await expect(first).resolves.toBe(5);

  await provider.forceFlush();
  const spans = exporter.getFinishedSpans();
  const ids = spans.map((span) => span.spanContext().spanId);
  expect(
    spans.map(({ name, status, parentSpanContext }) => [name, status.code, parentSpanContext?.spanId]),
  ).toEqual([
    ['Checkout.total', SpanStatusCode.ERROR, ids[1]],
    ['Checkout.pay', SpanStatusCode.ERROR, undefined],
    ['Checkout.total', SpanStatusCode.UNSET, ids[3]],
    ['Checkout.pay', SpanStatusCode.UNSET, undefined],
  ]);
});
