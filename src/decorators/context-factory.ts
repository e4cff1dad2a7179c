import { isDecoratorUse, labelOf, layerDecorator, refuseBareUse } from './dialects.js';
import type { DecoratorFor, StoredDecorator } from './types.js';

/**
 * Makes contexts, and decorators that make one for each call. `contextManager` and `hooks` return these.
 *
 * @example
 * const step: ContextFactory<[label: string], ContextManager<void>> = contextManager(function* (label: string) {
 *   console.log(label);
 *   yield;
 * });
 */
export interface ContextFactory<Args extends unknown[], Made> {
  (...args: Args): Made;
  /** A decorator that makes a fresh context from `args` for each call. */
  decorate<T, C, D>(...args: Args): DecoratorFor<T, C, D, Made>;
}

export function contextFactory(name: string, make: (...args: unknown[]) => unknown): unknown {
  const factory = function (this: unknown, ...args: unknown[]): unknown {
    if (isDecoratorUse(args)) {
      throw new TypeError(`@${name} on ${labelOf(args)}: this makes a context. Write @${name}.decorate(…).`);
    }
    return make.apply(this, args);
  };
  return Object.assign(factory, {
    decorate(this: unknown, ...args: unknown[]): StoredDecorator {
      return freshContextDecorator(`@${name}.decorate`, this, args, () => make(...args));
    },
  });
}

/** Implements a `decorate(...args)` method that was called on `receiver`. */
export function freshContextDecorator(
  title: string,
  receiver: unknown,
  args: readonly unknown[],
  factory: () => unknown,
): StoredDecorator {
  // A user may pass a class. A bare experimental decorator gets one too, but it is called with no receiver.
  if (receiver === undefined || isDecoratorUse(args)) refuseBareUse(title, args);
  return layerDecorator(title, undefined, () => ({ factory }));
}
