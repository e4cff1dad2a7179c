import type { NotInferred, PlainResult, Substitute } from '../core/inference.js';
import { functionName } from '../core/kinds.js';
import { checkOptional, checkOptions, checkType } from '../core/options.js';
import type { Call } from '../core/protocol.js';
import { CallSite, checkFactory, type Layer, type Method } from './layer.js';
import type { Contexts } from './with-context.js';
import { wrapMethod } from './wrapper.js';

type AnyGenerator = Generator<unknown, unknown, never> | AsyncGenerator<unknown, unknown, never>;

// In a generic function this type stays unresolved, and a user's declaration file can't name our helper types. So it
// is spelt out here. Only `never` and unchecked types pass for both a promise and a generator.
type Wrapped<M, R, F> = [R] extends [PromiseLike<unknown>]
  ? [R] extends [AnyGenerator]
    ? PlainResult<M, R, F>
    : Promise<Awaited<R | Substitute<M, F>>>
  : [R] extends [AnyGenerator]
    ? R
    : PlainResult<M, R, F>;

/**
 * `withContext` for a plain function: returns a function that runs each call of `fn` inside a new context.
 *
 * @example
 * const parse = wrap(() => suppress(SyntaxError), (text: string): unknown => JSON.parse(text));
 * parse('{'); // undefined
 */
export function wrap<Self, Args extends unknown[], R, const M extends Contexts, F = undefined>(
  factory: (call: Call<NotInferred<Self>, NotInferred<Args>>) => M,
  fn: (this: Self, ...args: Args) => R,
  options?: {
    /** Returns the result when an error was suppressed. It runs once, after the last exit. */
    readonly fallback?: (error: unknown, call: Call<NotInferred<Self>, NotInferred<Args>>) => F;
  },
): (this: Self, ...args: Args) => Wrapped<M, R, F>;
export function wrap(factory: Layer['factory'], fn: Method, options: Pick<Layer, 'fallback'> = {}): Method {
  checkType('wrap', 'the second argument', fn, 'function');
  const name = functionName(fn);
  const where = `wrap of ${name || 'a function'}`;
  checkFactory(where, factory);
  checkOptions(where, options, ['fallback']);
  checkOptional(where, 'fallback', options.fallback, 'function');
  return wrapMethod(fn, new CallSite(name, false), { factory, fallback: options.fallback });
}
