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
  return new Stopwatch(options);
}

export function checkTimingOptions(where: string, options: TimingOptions, others: readonly string[]): void {
  checkOptions(where, options, ['label', 'slowerThanMs', 'report', ...others]);
  checkOptional(where, 'label', options.label, 'string');
  checkOptional(where, 'report', options.report, 'function');
  if (options.slowerThanMs !== undefined) checkDelay(where, 'slowerThanMs', options.slowerThanMs);
}

/** It is its own value, so its fields are `#private`: logging it must not show a call's arguments. */
export class Stopwatch implements ContextManager<Stopwatch> {
  /** The global is a getter, so it is read once. Not once for all: fake timers replace it. */
  readonly #clock: { now(): number } = performance;
  readonly #options: TimingOptions;
  readonly #defaultLabel: string | undefined;
  #call: Call | undefined;
  #isRunning = false;
  #startedAt = 0;
  #durationMs = 0;

  constructor(options: TimingOptions, defaultLabel?: string) {
    this.#defaultLabel = defaultLabel;
    this.#options = options;
  }

  get elapsedMs(): number {
    return this.#isRunning ? this.#clock.now() - this.#startedAt : this.#durationMs;
  }

  enter(call?: Call): this {
    if (this.#isRunning) throw reused('stopwatch', call);
    this.#call = call;
    this.#isRunning = true;
    this.#startedAt = this.#clock.now();
    return this;
  }

  exit(failure?: Failure): void {
    const durationMs = (this.#durationMs = this.#clock.now() - this.#startedAt);
    this.#isRunning = false;
    const { slowerThanMs = -1 } = this.#options;
    if (durationMs <= slowerThanMs) return;
    const call = this.#call;
    const { label = this.#defaultLabel ?? nameOf(call, 'stopwatch'), report = logLine } = this.#options;
    notify('A timing report', report, { label, durationMs, failure }, call);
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
