import { Logger } from '@nestjs/common';
import { timed, type Call, type Timing } from 'context-decorators';

function toNestLog({ durationMs, failure }: Timing, { className, name }: Call): void {
  new Logger(className).warn(`${name} ${failure ? 'failed after' : 'took'} ${durationMs.toFixed(0)} ms`);
}

export class Reports {
  @timed({ slowerThanMs: 200, report: toNestLog })
  async monthly(rows: Promise<number[]>): Promise<number> {
    return (await rows).length;
  }
}
