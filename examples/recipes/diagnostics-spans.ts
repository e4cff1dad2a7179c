import { SpanStatusCode, trace } from '@opentelemetry/api';
import { observe } from 'context-decorators/diagnostics';

/** Records a span that ends now. Its parent is the span that was active where the call was made. */
function record(name: string, method: string, ms: number, problem?: string): void {
  const now = performance.now();
  const span = trace.getTracer('shop').startSpan(name, { startTime: now - ms, attributes: { method } });
  if (problem) span.setStatus({ code: SpanStatusCode.ERROR, message: problem });
  span.end(now);
}

export const stopSpans = observe((event) => {
  const { type, method } = event;
  if (type === 'lock.acquired' && event.waitedMs > 0) record('lock wait', method, event.waitedMs);
  else if (type === 'lock.refused') record('lock wait', method, event.waitedMs, event.reason);
  else if (type === 'lock.released') record('lock hold', method, event.heldMs);
  else if (type === 'lock.lost') record('lock lost', method, 0, type);
  else if (type === 'transaction.committed') record('transaction', method, event.openMs);
  else if ('openMs' in event) record('transaction', method, event.openMs, type);
});
