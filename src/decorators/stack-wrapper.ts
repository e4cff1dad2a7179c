/**
 * Stacked decorators on an async method are nested blocks. Run together, they wait for the body only once.
 *
 * A factory that sorts its `args` must mislead neither the method nor another decorator. So the method gets
 * `arguments`, and each decorator an array of its own: the innermost, which comes last, gets the original.
 */
/* eslint-disable prefer-rest-params */
import type { Manager } from '../core/contexts.js';
import {
  asyncBody,
  exitAllOnceSettled,
  exitAllWithError,
  run,
  runAfterEnter,
  type Body,
} from '../core/engine.js';
import { asPromise, isThenable, promised, READY } from '../core/thenable.js';
import { Exits } from '../core/unwind.js';
import { copyOf, type CallSite } from './call.js';
import type { Layer } from './layer.js';
import type { Method } from './metadata.js';

/** One decorator of a stack. */
export interface Level {
  readonly factory: Layer['factory'];
  /** What it decorates: the wrapper of the levels below, or at the bottom the method itself. */
  readonly method: Method;
}

/** @param levels Innermost first. */
export function stackWrapper(levels: readonly Level[], site: CallSite): Method {
  return function (...args) {
    const original = site.callOf(this, args);
    const exits = new Exits();
    let result: unknown;
    try {
      // Plain managers enter in this loop. Any other context goes to the engine, with the rest as its body.
      for (let index = levels.length - 1; index >= 0; index--) {
        const { factory, method } = levels[index];
        const call = index === 0 ? original : copyOf(original);
        const context = factory(call) as Manager;
        const { enter, exit } = (context as Partial<Manager> | undefined) ?? {};
        if (typeof enter !== 'function' || typeof exit !== 'function' || context.around) {
          result = run(context, bodyOf(method, this, ...arguments), call);
          break;
        }
        const value = enter.call(context, call);
        if (value !== READY && isThenable(value)) {
          result = runAfterEnter(context, exit, value, bodyOf(method, this, ...arguments), call);
          break;
        }
        exits.push(context, exit);
        if (index === 0) result = Reflect.apply(method, this, arguments);
      }
    } catch (error) {
      return exitAndReject(exits, error);
    }
    const pending = asPromise(result);
    return exits.innermost ? exitAllOnceSettled(exits, pending, original) : pending;
  };
}

function bodyOf(method: Method, self: unknown, ...args: unknown[]): Body {
  return asyncBody((): unknown => Reflect.apply(method, self, args));
}

function exitAndReject(exits: Exits, error: unknown): Promise<unknown> {
  return promised(() => exitAllWithError(exits, error), undefined);
}
