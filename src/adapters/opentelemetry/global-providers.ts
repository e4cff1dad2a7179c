/**
 * The package's tracer and metrics. They come from OpenTelemetry's global providers, and are made anew when one of
 * those changes. So an application may start its SDK before or after it loads the package.
 */
import { metrics, trace, type Histogram, type Meter, type Tracer } from '@opentelemetry/api';

const NAME = 'context-decorators';
/** The SDK's default buckets are meant for milliseconds. */
const BUCKETS_IN_SECONDS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30];

/** The prefix of our own metrics and attributes, for which the semantic conventions have no name. */
export const OWN = 'context_decorators';
/** The semantic conventions' attributes for a method's name, and for what went wrong. */
export const METHOD = 'code.function.name';
export const ERROR_TYPE = 'error.type';

/** Returns a function that returns `make(provider())`, and calls `make` again only if the provider has changed. */
function cachedByProvider<Provider, Made>(
  provider: () => Provider,
  make: (provider: Provider) => Made,
): () => Made {
  let last: { provider: Provider; made: Made } | undefined;
  return () => {
    const current = provider();
    if (last?.provider !== current) last = { provider: current, made: make(current) };
    return last.made;
  };
}

export function currentTracer(): () => Tracer {
  return cachedByProvider(
    () => trace.getTracerProvider(),
    (provider) => provider.getTracer(NAME),
  );
}

export function currentMetrics<Made>(make: (meter: Meter) => Made): () => Made {
  return cachedByProvider(
    () => metrics.getMeterProvider(),
    (provider) => make(provider.getMeter(NAME)),
  );
}

export function durations(meter: Meter, name: string): Histogram {
  return meter.createHistogram(name, { unit: 's', advice: { explicitBucketBoundaries: BUCKETS_IN_SECONDS } });
}
