import { checkOptional, checkOptions } from '../core/options.js';
import type { Context, ContextList } from '../core/protocol.js';
import { layerDecorator, refuseBareUse, SELECTION_OPTIONS } from './dialects.js';
import { checkFactory, type Layer } from './layer.js';
import type { CallAt, DecoratorFor, FallbackAt, Selection, SelectionAt } from './types.js';

/** What a factory may return. Its type parameter must be `const`, or `[sync, async]` is reduced to one of them. */
export type Contexts = Context | ContextList | PromiseLike<ContextList>;

/**
 * Runs each call of a method, or of each method of a class, inside the context that `factory` makes for it.
 *
 * @example
 * class Reports {
 *   private readonly printer = new Mutex();
 *
 *   @withContext(({ self }) => self.printer.hold())
 *   async print(report: string): Promise<void> {}
 * }
 */
export function withContext<T, C, D, const M extends Contexts, F = undefined>(
  factory: (call: CallAt<T, C, D>) => M,
  options?: SelectionAt<T, C> & {
    /** Returns the result when an error was suppressed. It runs once, after the last exit. */
    readonly fallback?: (error: unknown, call: CallAt<T, C, D>) => FallbackAt<T, C, D, F>;
  },
): DecoratorFor<T, C, D, M, F>;
export function withContext(...args: unknown[]): unknown {
  refuseBareUse('@withContext', args);
  const [factory, options = {}] = args as [Layer['factory'], (Selection & Pick<Layer, 'fallback'>)?];
  return layerDecorator('@withContext', options, (where) => {
    checkFactory(where, factory);
    checkOptions(where, options, ['fallback', ...SELECTION_OPTIONS]);
    checkOptional(where, 'fallback', options.fallback, 'function');
    return { factory, fallback: options.fallback };
  });
}
