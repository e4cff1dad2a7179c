/** Stacked decorators on an async method are nested blocks. Run together, they wait for the body only once. */
import type { Manager } from '../core/contexts.js';
import { exitAllOnceSettled, exitAllWithError, run, runAfterEnter, type Body } from '../core/engine.js';
import type { Call } from '../core/protocol.js';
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

export function stackWrapper(levels: readonly Level[], site: CallSite): Method {
  return function (...args) {
    const call = site.callOf(this, args);
    const exits = new Exits();
    let pending: Promise<unknown>;
    try {
      pending = asPromise(enterAndCall(levels, call, exits));
    } catch (error) {
      return exitAndReject(exits, error);
    }
    return exits.innermost ? exitAllOnceSettled(exits, pending, call) : pending;
  };
}

/** Enters the plain managers in a loop. Any other context goes to the engine, with the rest as its body. */
function enterAndCall(levels: readonly Level[], given: Call, exits: Exits): unknown {
  for (let index = 0; ; index++) {
    const { factory, method } = levels[index];
    // A factory that sorts its `args` must mislead neither the method nor another decorator.
    const call = copyOf(given);
    const context = factory(call) as Manager;
    const { enter, exit } = (context as Partial<Manager> | undefined) ?? {};
    if (typeof enter !== 'function' || typeof exit !== 'function' || context.around)
      return run(context, bodyOf(method, given), call);
    const value = enter.call(context, call);
    if (value !== READY && isThenable(value)) {
      return runAfterEnter(context, exit, value, bodyOf(method, given), call);
    }
    exits.push(context, exit);
    if (index === levels.length - 1) return Reflect.apply(method, given.self, given.args);
  }
}

function bodyOf(method: Method, { self, args }: Call): Body {
  const body: Body = (): unknown => Reflect.apply(method, self, args);
  body.isAsync = true;
  return body;
}

function exitAndReject(exits: Exits, error: unknown): Promise<unknown> {
  return promised(() => exitAllWithError(exits, error), undefined);
}
