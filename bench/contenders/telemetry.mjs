import assert from 'node:assert/strict';
import { metrics, SpanStatusCode, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { traced } from 'context-decorators/opentelemetry';

const { service, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

/** One SDK for all the copies of this file, as an application would have. It counts spans, and exports none. */
const sdk = (globalThis[Symbol.for('bench.sdk')] ??= startTracing());

function startTracing() {
  const counts = { spans: 0 };
  const nothing = async () => {};
  const counter = { onStart() {}, onEnd: () => void counts.spans++, forceFlush: nothing, shutdown: nothing };
  new NodeTracerProvider({ spanProcessors: [counter] }).register();
  return counts;
}

function startMetrics() {
  class Reader extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  }
  if (!sdk.reader)
    metrics.setGlobalMeterProvider(new MeterProvider({ readers: [(sdk.reader = new Reader())] }));
}

function checked(instance) {
  const work = workload(instance, { isAsync: true, contexts: 0 });
  const verify = async () => {
    const calls = work.verify();
    assert.ok(sdk.spans >= calls);
    const collected = await sdk.reader?.collect();
    if (collected)
      assert.ok(collected.resourceMetrics.scopeMetrics[0].metrics[0].dataPoints[0].value.count >= calls);
  };
  return { ...work, verify };
}

export function ours() {
  class Service {
    async work(n) {
      return n + 1;
    }
  }
  return checked(service(Service, traced()));
}

/** As OpenTelemetry's manual writes it. With `histogram` it records the duration too. */
export function byHand(histogram) {
  const tracer = trace.getTracer('bench');
  const attributes = { 'code.function.name': 'Service.work' };
  const body = async (n) => n + 1;
  return checked({
    work: (n) =>
      tracer.startActiveSpan('Service.work', { attributes }, async (span) => {
        const start = histogram && performance.now();
        try {
          return await body(n);
        } catch (error) {
          span.recordException(error);
          span.setStatus({ code: SpanStatusCode.ERROR });
          throw error;
        } finally {
          span.end();
          histogram?.record((performance.now() - start) / 1000, attributes);
        }
      }),
  });
}

export const oursWithMetrics = () => (startMetrics(), ours());
export const byHandWithMetrics = () => (
  startMetrics(),
  byHand(metrics.getMeter('bench').createHistogram('duration'))
);
