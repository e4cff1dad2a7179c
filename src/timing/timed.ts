import { nameOf } from '../core/misuse.js';
import type { Call } from '../core/protocol.js';
import { refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import { layerDecorator } from '../decorators/layer-decorator.js';
import type { CallAt, Decorator, Selection, SelectionAt } from '../decorators/types.js';
import { checkTimingOptions, Stopwatch, type TimingOptions } from './stopwatch.js';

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
    return { factory: stopwatches(options) };
  });
}

/** The factory for one method. Its label changes only with the receiver's class, so the last one is kept. */
function stopwatches(options: TimingOptions): (call: Call) => Stopwatch {
  let className: string | undefined;
  let label = '';
  return (call) => {
    if (call.className !== className) [className, label] = [call.className, nameOf(call, '')];
    return new Stopwatch(options, label);
  };
}
