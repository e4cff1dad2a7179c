/**
 * The wrapper for one decorator on a method that is no generator.
 *
 * A factory may sort `call.args` in place, so the method never gets that array. It gets `arguments`, which the
 * optimiser passes on without making a second one.
 */
/* eslint-disable prefer-rest-params */
import type { Manager } from '../core/contexts.js';
import {
  asyncBody,
  exitOnceSettled,
  exitWithError,
  exitWithResult,
  run,
  runAfterEnter,
  runWithFallback,
  type Body,
  type Fallback,
} from '../core/engine.js';
import { isAsyncFunction } from '../core/kinds.js';
import type { Call } from '../core/protocol.js';
import { isThenable, READY } from '../core/thenable.js';
import type { Exit } from '../core/unwind.js';
import type { CallSite } from './call.js';
import type { Layer } from './layer.js';
import type { Method } from './metadata.js';
import { standInForPromise } from './returned-promise.js';

export function singleWrapper(
  method: Method,
  site: CallSite,
  { factory, fallback, isAsync: waits }: Layer,
): Method {
  const isAsync = isAsyncFunction(method);
  // An async method's promise has nothing to keep. Under a lock it would be kept only when the lock is free.
  const keepsMembers = !isAsync && !waits;

  /** Runs a call in the engine. `exit` is there if the context has been entered, and gave `value`. */
  function inEngine(
    context: unknown,
    call: Call,
    exit: Exit | undefined,
    value: unknown,
    ...args: unknown[]
  ): unknown {
    let returned: unknown;
    const body: Body = () => (returned = Reflect.apply(method, call.self, args));
    if (isAsync && !exit) asyncBody(body);
    let result: unknown;
    if (exit) result = runAfterEnter(context as Manager, exit, value, body, call);
    else if (fallback) result = runWithFallback(context, body, call, fallback as Fallback);
    else result = run(context, body, call);
    return keepsMembers ? standInForPromise(result, returned) : result;
  }

  const exitLater = keepsMembers ? exitAndStandIn : exitOnceSettled;

  if (fallback) {
    return function (...args) {
      const call = site.callOf(this, args);
      return inEngine(factory(call), call, undefined, undefined, ...arguments);
    };
  }

  // The commonest context, a manager that neither waits nor has `around`, runs right here. Keep this function
  // short: it is fast because it fits into its callers.
  return function (...args) {
    const call = site.callOf(this, args);
    const context = factory(call) as Manager;
    const enter = (context as Partial<Manager> | undefined)?.enter;
    const exit = (context as Partial<Manager> | undefined)?.exit;
    if (typeof enter !== 'function' || typeof exit !== 'function')
      return inEngine(context, call, undefined, undefined, ...arguments);
    const value = enter.call(context, call);

    let isPlain: boolean;
    let result: unknown;
    try {
      // The call of an async method gives a promise in any case.
      isPlain = (value === READY ? isAsync : !isThenable(value)) && !context.around;
      if (isPlain) result = Reflect.apply(method, this, arguments);
      if (isThenable(result)) return exitLater(context, exit, result, call);
    } catch (error) {
      return exitWithError(context, exit, error);
    }
    return isPlain
      ? exitWithResult(context, exit, result, call)
      : inEngine(context, call, exit, value, ...arguments);
  };
}

function exitAndStandIn(manager: Manager, exit: Exit, returned: PromiseLike<unknown>, call: Call): unknown {
  return standInForPromise(exitOnceSettled(manager, exit, returned, call), returned);
}
