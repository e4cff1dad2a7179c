/** The package's tracer and metrics. They follow the global providers, so the SDK may start before or after. */
import { metrics, trace, type Histogram, type Meter, type Tracer } from '@opentelemetry/api';

const NAME = 'context-decorators';
/** The SDK's default is meant for milliseconds. */
const SECONDS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30];

/** The namespace of what the semantic conventions have no name for. */
export const OWN = 'context_decorators';
/** The semantic conventions' attributes for a method's name, and for what went wrong. */
export const METHOD = 'code.function.name';
export const ERROR_TYPE = 'error.type';

/** Returns a function that returns `make(provider())`, made anew only for another provider. */
function following<Provider, Made>(provider: () => Provider, make: (provider: Provider) => Made): () => Made {
  let last: { provider: Provider; made: Made } | undefined;
  return () => {
    const current = provider();
    if (last?.provider !== current) last = { provider: current, made: make(current) };
    return last.made;
  };
}

export function currentTracer(): () => Tracer {
  return following(
    () => trace.getTracerProvider(),
    (provider) => provider.getTracer(NAME),
  );
}

export function currentMetrics<Made>(make: (meter: Meter) => Made): () => Made {
  return following(
    () => metrics.getMeterProvider(),
    (provider) => make(provider.getMeter(NAME)),
  );
}

export function durations(meter: Meter, name: string): Histogram {
  return meter.createHistogram(name, {
    unit: 's',
    advice: { explicitBucketBoundaries: SECONDS },
  });
}
