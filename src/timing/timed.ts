import type { Call } from '../core/protocol.js';
import { layerDecorator, refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import type { CallAt, Decorator, Selection, SelectionAt } from '../decorators/types.js';
import { checkTimingOptions, Measurement, settingsOf, type TimingOptions } from './stopwatch.js';

/**
 * Times each call of a method, or of each method of a class. A sync method stays sync.
 *
 * @example
 * class Search {
 *   @timed({ slowerThanMs: 50 })
 *   async find(query: string): Promise<void> {}
 * }
 */
export function timed<T, C, D>(
  options?: TimingOptions<CallAt<T, C, D>> & SelectionAt<T, C>,
): Decorator<T, C, D>;
export function timed(...args: unknown[]): unknown {
  refuseBareUse('@timed', args);
  const [options = {}] = args as [(TimingOptions & Selection)?];
  return layerDecorator('@timed', options, (where) => {
    checkTimingOptions(where, options, SELECTION_OPTIONS);
    return { factory: measurements(options) };
  });
}

/** The factory for one method. Its label changes only with the receiver's class, so the last one is kept. */
function measurements(options: TimingOptions): (call: Call) => Measurement {
  let className: string | undefined;
  let settings: Required<TimingOptions>;
  return (call) => {
    if (call.className !== className) {
      className = call.className;
      settings = settingsOf(options, call);
    }
    return new Measurement(settings, call);
  };
}
