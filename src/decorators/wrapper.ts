/**
 * Makes the function that replaces a method. Whatever can be decided before a call is decided here.
 *
 * A factory may sort `call.args` in place, so the method never gets that array. It gets `arguments`, which the
 * optimiser passes on without making a second one.
 */
/* eslint-disable prefer-rest-params */
import type { Manager } from '../core/contexts.js';
import {
  asyncBody,
  exitAllOnceSettled,
  exitAllWithError,
  exitOnceSettled,
  exitWithError,
  exitWithResult,
  nesting,
  run,
  runAfterEnter,
  runWithFallback,
  type Body,
  type Fallback,
} from '../core/engine.js';
import { isAsyncFunction, kindOf } from '../core/kinds.js';
import type { Call } from '../core/protocol.js';
import { asPromise, isThenable, NativePromise, promised, READY } from '../core/thenable.js';
import { Exits, type Exit } from '../core/unwind.js';
import { generatorWrapper } from './generator-wrapper.js';
import { copyOf, standIn, type CallSite, type Layer, type Method, type StackedLayer } from './layer.js';
import { inGlobalPromise, Returned } from './returned-promise.js';

/** What each wrapper runs, so that on an async method or a generator the decorator above can run it all together. */
const stacks = new WeakMap<Method, { readonly levels: readonly StackedLayer[]; readonly site: CallSite }>();

export function wrapMethod(method: Method, site: CallSite, layer: Layer): Method {
  const kind = kindOf(method);
  nesting.isUsed ||= stacks.has(method);
  // A fallback answers only for its own decorator's contexts.
  const inner = layer.fallback ? undefined : stacks.get(method);
  // A decorated method that goes to `wrap`, or is reused under another name, has a different `Call`.
  const below = inner?.site.name === site.name && inner.site.isMethod === site.isMethod ? inner.levels : [];
  const levels = [...below, { factory: layer.factory, method }];

  let wrapper: Method;
  if (kind === 'GeneratorFunction' || kind === 'AsyncGeneratorFunction') {
    wrapper = generatorWrapper(levels, site, layer.fallback, kind !== 'GeneratorFunction');
  } else if (kind === 'AsyncFunction') {
    wrapper = below.length > 0 ? stackWrapper(levels, site) : promising(singleWrapper(method, site, layer));
  } else {
    wrapper = plainWrapper(method, site, layer);
  }
  stacks.set(wrapper, { levels: layer.fallback ? [] : levels, site });
  return standIn(wrapper, method);
}

function plainWrapper(method: Method, site: CallSite, layer: Layer): Method {
  const wrapper = singleWrapper(method, site, layer);
  if (!layer.isAsync) return wrapper;
  const promiseOf = promising(wrapper);
  return function (...args) {
    return inGlobalPromise(promiseOf.apply(this, args));
  };
}

/** Returns what `wrapper` returns as a promise, and what it throws as a rejection. An async function would add ticks. */
function promising(wrapper: Method): (this: unknown, ...args: unknown[]) => Promise<unknown> {
  return function (...args) {
    try {
      return asPromise(Reflect.apply(wrapper, this, args));
    } catch (error) {
      return NativePromise.reject(error);
    }
  };
}

/** The wrapper for one layer on a method that is no generator. */
function singleWrapper(method: Method, site: CallSite, { factory, fallback, isAsync: waits }: Layer): Method {
  const isAsync = isAsyncFunction(method);

  /** Runs a call in the engine. `exit` is there if the context has been entered, and returned `value`. */
  function inEngine(
    context: unknown,
    call: Call,
    exit: Exit | undefined,
    value: unknown,
    ...args: unknown[]
  ): unknown {
    const returned = isAsync ? undefined : new Returned(call, !waits);
    const body: Body = () => {
      const result: unknown = Reflect.apply(method, call.self, args);
      return returned ? returned.take(result) : result;
    };
    if (isAsync && !exit) asyncBody(body);
    let result: unknown;
    if (exit) result = runAfterEnter(context as Manager, exit, value, body, call);
    else if (fallback) result = runWithFallback(context, body, call, fallback as Fallback);
    else result = run(context, body, call);
    return returned ? returned.standIn(result) : result;
  }

  function exitAndStandIn(manager: Manager, exit: Exit, result: PromiseLike<unknown>, call: Call): unknown {
    const returned = new Returned(call, !waits);
    return returned.standIn(exitOnceSettled(manager, exit, returned.take(result) as typeof result, call));
  }

  const exitLater = isAsync ? exitOnceSettled : exitAndStandIn;

  // The commonest context, a manager that neither waits nor has `around`, runs right here. Keep this function
  // short: it is fast because it fits into its callers.
  return function (...args) {
    const call = site.callOf(this, args);
    const context = factory(call) as Manager;
    const enter = (context as Partial<Manager> | undefined)?.enter;
    const exit = (context as Partial<Manager> | undefined)?.exit;
    if (fallback || typeof enter !== 'function' || typeof exit !== 'function')
      return inEngine(context, call, undefined, undefined, ...arguments);
    const value = enter.call(context, call);

    let isPlain: boolean;
    let result: unknown;
    try {
      // The call of an async method returns a promise in any case.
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

/**
 * The wrapper for several layers, innermost first, on an async method. They are nested blocks, but run together they
 * wait for the body only once. Each gets its own array of arguments: the innermost, which comes last, the original.
 */
function stackWrapper(levels: readonly StackedLayer[], site: CallSite): Method {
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
