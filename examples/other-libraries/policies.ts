import {
  bulkhead,
  circuitBreaker,
  ConsecutiveBreaker,
  ExponentialBackoff,
  handleAll,
  handleWhen,
  retry,
} from 'cockatiel';
import { currentSignal, fromCallback } from 'context-decorators';
import { mayHaveCommitted } from 'context-decorators/transactions';

const retryPolicy = retry(
  handleWhen((error) => !mayHaveCommitted(error)),
  { maxAttempts: 2, backoff: new ExponentialBackoff({ initialDelay: 10 }) },
);

export const retrying = fromCallback((body) =>
  retryPolicy.execute(() => {
    // The policy looks at the signal before its pause, but not after it.
    currentSignal()?.throwIfAborted();
    return body();
  }, currentSignal()),
);

export function breaker(failures: number) {
  const policy = circuitBreaker(handleAll, {
    halfOpenAfter: 10_000,
    breaker: new ConsecutiveBreaker(failures),
  });
  return fromCallback((body) => policy.execute(body));
}

export function atMost(running: number, waiting: number) {
  const policy = bulkhead(running, waiting);
  return fromCallback((body) => policy.execute(body, currentSignal()));
}
