import { observe, snapshot } from 'context-decorators/diagnostics';
import { Counter, Gauge, Histogram } from 'prom-client';

const seconds = (name: string, help: string, labelNames: string[]) =>
  new Histogram({ name, help, labelNames, buckets: [0.001, 0.01, 0.05, 0.25, 1, 5, 30] });
const count = (name: string, help: string) => new Counter({ name, help, labelNames: ['method'] });

const waits = seconds('lock_wait_seconds', 'Time spent waiting for a key.', ['method', 'outcome']);
const holds = seconds('lock_hold_seconds', 'Time for which a key was held.', ['method']);
const transactions = seconds('transaction_seconds', 'Time until a transaction ended.', ['method', 'outcome']);
const losses = count('lock_lost_total', 'Locks that were lost while held.');
const retries = count('transaction_retries_total', 'Transactions that were run again.');

// A lock that is stuck makes no event, so this one is read at each scrape.
new Gauge({
  name: 'lock_longest_hold_seconds',
  help: 'Age of the oldest lock that is held now.',
  collect() {
    this.set(snapshot().locks.reduce((longest, { heldMs }) => Math.max(longest, heldMs), 0) / 1000);
  },
});

export const stopMetrics = observe((event) => {
  const { method } = event;
  switch (event.type) {
    case 'lock.acquired':
      return waits.observe({ method, outcome: 'acquired' }, event.waitedMs / 1000);
    case 'lock.refused':
      return waits.observe({ method, outcome: event.reason }, event.waitedMs / 1000);
    case 'lock.released':
      return holds.observe({ method }, event.heldMs / 1000);
    case 'lock.lost':
      return losses.inc({ method });
    case 'transaction.retried':
      return retries.inc({ method });
    default:
      return transactions.observe({ method, outcome: event.type.split('.')[1] }, event.openMs / 1000);
  }
});
