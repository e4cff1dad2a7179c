import { SpanStatusCode, type Attributes, type ObservableCallback } from '@opentelemetry/api';
import { checkOptional, checkOptions } from '../../core/options.js';
import { observe } from '../../diagnostics/observe.js';
import { snapshot } from '../../diagnostics/snapshot.js';
import type { DiagnosticEvent } from '../../scope/events.js';
import { currentMetrics, currentTracer, durations, ERROR_TYPE, METHOD, OWN } from './global-providers.js';

/**
 * Records a span and a histogram for each wait for a lock, hold of a lock, wait for a connection and transaction.
 * Each span is a child of the one that was active where the call was made.
 *
 * @returns The function that stops it.
 * @example
 * const stop = instrument();
 * process.once('beforeExit', stop);
 */
export function instrument(
  options: {
    /** Puts a lock's key on its spans, and never on a metric. A key may hold personal data. @default false */
    readonly keys?: boolean;
  } = {},
): () => void {
  checkOptions('instrument', options, ['keys']);
  checkOptional('instrument', 'keys', options.keys, 'boolean');
  const tracer = currentTracer();
  // A lock that is stuck causes no event, so a gauge reads the longest hold from a snapshot.
  const readLongestHold: ObservableCallback = (result) =>
    result.observe(snapshot().locks.reduce((longest, { heldMs }) => Math.max(longest, heldMs), 0) / 1000);
  const instruments = currentMetrics((meter) => {
    const longestHold = meter.createObservableGauge(`${OWN}.lock.longest_hold`, { unit: 's' });
    longestHold.addCallback(readLongestHold);
    return {
      longestHold,
      'lock wait': durations(meter, `${OWN}.lock.wait_time`),
      'lock hold': durations(meter, `${OWN}.lock.hold_time`),
      'connection wait': durations(meter, 'db.client.connection.wait_time'),
      transaction: durations(meter, `${OWN}.transaction.duration`),
      losses: meter.createCounter(`${OWN}.lock.losses`, { unit: '{lock}' }),
      retries: meter.createCounter(`${OWN}.transaction.retries`, { unit: '{retry}' }),
    };
  });
  // Register the gauge now, since no event may ever come.
  instruments();

  const stop = observe((event) => {
    const attributes: Attributes = { [METHOD]: event.method };
    if (event.type === 'transaction.retried') return instruments().retries.add(1, attributes);
    if (event.type === 'lock.lost') return instruments().losses.add(1, attributes);
    const [name, ms, errorType] = measurementOf(event);
    if (errorType) attributes[ERROR_TYPE] = errorType;
    instruments()[name].record(ms / 1000, attributes);
    // A lock that was free gets no span for its wait.
    if (event.type === 'lock.acquired' && ms === 0) return;

    const key = options.keys && 'key' in event && { [`${OWN}.lock.key`]: event.key };
    const now = performance.now();
    const span = tracer().startSpan(name, { startTime: now - ms, attributes: { ...attributes, ...key } });
    if (errorType) span.setStatus({ code: SpanStatusCode.ERROR });
    span.end(now);
  });
  return () => {
    stop();
    instruments().longestHold.removeCallback(readLongestHold);
  };
}

type EventMeasurement = [
  name: 'lock wait' | 'lock hold' | 'connection wait' | 'transaction',
  ms: number,
  errorType?: string,
];

function measurementOf(
  event: Exclude<DiagnosticEvent, { type: 'transaction.retried' | 'lock.lost' }>,
): EventMeasurement {
  switch (event.type) {
    case 'lock.acquired':
      return ['lock wait', event.waitedMs];
    case 'lock.refused':
      return ['lock wait', event.waitedMs, event.reason];
    case 'lock.released':
      return ['lock hold', event.heldMs];
    case 'transaction.began':
      return ['connection wait', event.waitedMs];
    case 'transaction.refused':
      return ['connection wait', event.waitedMs, event.reason];
    case 'transaction.committed':
      return ['transaction', event.openMs];
    case 'transaction.rolledBack':
      return ['transaction', event.openMs, 'rolled_back'];
    case 'transaction.unknown':
      return ['transaction', event.openMs, 'unknown'];
  }
}
