/** A *measurement* is the time of one body. Its *report* gets the result as a `Timing`. */
import { nameOf, reused } from '../core/misuse.js';
import { notify } from '../core/notify.js';
import { checkDelay, checkOptional, checkOptions } from '../core/options.js';
import type { Call, ContextManager, Failure } from '../core/protocol.js';

/**
 * One measurement.
 *
 * @example
 * const report = ({ label, durationMs }: Timing) => console.log(label, durationMs);
 */
export interface Timing {
  readonly label: string;
  readonly durationMs: number;
  /** What the body threw, if it did. */
  readonly failure: Failure | undefined;
}

export interface TimingOptions<CallType = Call | undefined> {
  /** @default `Class.method` */
  readonly label?: string;
  /** Report only what took longer than this. @default everything is reported */
  readonly slowerThanMs?: number;
  /** If it throws or rejects, that is logged and changes nothing. @default one line to `console.log` */
  readonly report?: (timing: Timing, call: CallType) => unknown;
}

/**
 * Times its body on the monotonic clock and reports it. Its value's `elapsedMs` is live, and frozen at the exit.
 *
 * @example
 * within(stopwatch({ label: 'import' }), (watch) => console.log(`${watch.elapsedMs} ms so far`));
 */
export function stopwatch(options: TimingOptions = {}): ContextManager<{ readonly elapsedMs: number }> {
  checkTimingOptions('stopwatch', options, []);
  let running: Measurement | undefined;
  let durationMs = 0;
  const watch = {
    get elapsedMs() {
      return running?.elapsedMs() ?? durationMs;
    },
  };
  return {
    enter(call) {
      if (running) throw reused('stopwatch', call);
      running = new Measurement(settingsOf(options, call), call);
      return watch;
    },
    exit(failure) {
      const ended = running;
      [durationMs, running] = [watch.elapsedMs, undefined];
      ended?.report(durationMs, failure);
    },
  };
}

export function checkTimingOptions(where: string, options: TimingOptions, others: readonly string[]): void {
  checkOptions(where, options, ['label', 'slowerThanMs', 'report', ...others]);
  checkOptional(where, 'label', options.label, 'string');
  checkOptional(where, 'report', options.report, 'function');
  if (options.slowerThanMs !== undefined) checkDelay(where, 'slowerThanMs', options.slowerThanMs);
}

export function settingsOf(options: TimingOptions, call: Call | undefined): Required<TimingOptions> {
  const { label = nameOf(call, 'stopwatch'), slowerThanMs = -1, report = logLine } = options;
  return { label, slowerThanMs, report };
}

/** One measurement, which starts when it is made. `@timed` uses it directly as its manager. */
export class Measurement implements ContextManager<void> {
  /** The global is a slow getter, so read it once. It can't be a constant, since fake timers replace it. */
  private readonly clock: { now(): number } = performance;
  private readonly startedAt = this.clock.now();

  constructor(
    private readonly settings: Required<TimingOptions>,
    private readonly call: Call | undefined,
  ) {}

  enter(): void {}

  exit(failure?: Failure): void {
    this.report(this.elapsedMs(), failure);
  }

  elapsedMs(): number {
    return this.clock.now() - this.startedAt;
  }

  report(durationMs: number, failure: Failure | undefined): void {
    const { label, slowerThanMs, report } = this.settings;
    if (durationMs > slowerThanMs)
      notify('A timing report', report, { label, durationMs, failure }, this.call);
  }
}

function logLine({ label, durationMs, failure }: Timing): void {
  // A label may hold users' text, which must not start a line of its own or drive the terminal.
  const text = label.replace(
    /[\p{Cc}\u2028\u2029]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  console.log(`${text} ${failure ? 'failed after' : 'took'} ${durationMs.toFixed(1)} ms`);
}
