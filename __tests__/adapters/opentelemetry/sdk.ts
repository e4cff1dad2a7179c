/** The real SDK for each test, with spans in memory and metrics behind the Prometheus exporter. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';

export function startSdk() {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  const prometheus = new PrometheusExporter({ preventServerStart: true, withoutScopeInfo: true });
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [prometheus] }));

  return {
    spans: () => exporter.getFinishedSpans(),
    /** The lines of one scrape over HTTP. */
    async scrape() {
      const server = createServer((request, response) =>
        prometheus.getMetricsRequestHandler(request, response),
      );
      await once(server.listen(0, '127.0.0.1'), 'listening');
      try {
        const response = await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}/metrics`);
        return (await response.text()).split('\n');
      } finally {
        server.close();
      }
    },
  };
}

export function stopSdk() {
  for (const api of [trace, context, propagation, metrics]) api.disable();
}
