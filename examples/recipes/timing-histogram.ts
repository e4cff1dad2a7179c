import { timed, type Timing } from 'context-decorators';
import { Histogram } from 'prom-client';

const durations = new Histogram({
  name: 'method_duration_seconds',
  help: 'How long each method took.',
  labelNames: ['method', 'outcome'],
});

function toHistogram({ label, durationMs, failure }: Timing): void {
  durations.observe({ method: label, outcome: failure ? 'error' : 'ok' }, durationMs / 1000);
}

@timed({ report: toHistogram })
export class Catalogue {
  async count(items: Promise<string[]>): Promise<number> {
    return (await items).length;
  }

  parse(text: string): unknown {
    return JSON.parse(text);
  }
}
