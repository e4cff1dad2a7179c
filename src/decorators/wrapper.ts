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
  run,
  runAfterEnter,
  runWithFallback,
  type Body,
  type Fallback,
} from '../core/engine.js';
import { kindOf } from '../core/kinds.js';
import type { Call } from '../core/protocol.js';
import { asPromise, isThenable, promised, READY } from '../core/thenable.js';
import { Exits, type Exit } from '../core/unwind.js';
import { generatorWrapper } from './generator-wrapper.js';
import { copyIdentity, copyOf, type CallSite, type Layer, type Method, type StackedLayer } from './layer.js';
import { inGlobalPromise, Returned } from './returned-promise.js';

/** The layers that each wrapper runs. On an async method or a generator, the decorator above runs them with its own. */
const stacks = new WeakMap<Method, { readonly layers: readonly StackedLayer[]; readonly site: CallSite }>();

export function wrapMethod(method: Method, site: CallSite, layer: Layer): Method {
  const kind = kindOf(method);
  // A fallback applies only to what its own decorator's contexts suppress, so its layer joins no others.
  const inner = layer.fallback ? undefined : stacks.get(method);
  // A decorated method that goes to `wrap`, or is reused under another name, has a different `Call`.
  const below = inner?.site.name === site.name && inner.site.isMethod === site.isMethod ? inner.layers : [];
  const layers = [...below, { factory: layer.factory, method }];

  let wrapper: Method;
  if (kind === 'GeneratorFunction' || kind === 'AsyncGeneratorFunction') {
    wrapper = generatorWrapper(layers, site, layer.fallback, kind !== 'GeneratorFunction');
  } else if (kind === 'AsyncFunction') {
    wrapper = below.length > 0 ? stackWrapper(layers, site) : asyncWrapper(method, site, layer);
  } else {
    wrapper = plainWrapper(method, site, layer);
    if (layer.isAsync) wrapper = promising(wrapper);
  }
  stacks.set(wrapper, { layers: layer.fallback ? [] : layers, site });
  return copyIdentity(wrapper, method);
}

/** Makes every call of `wrapper` return a promise, also one that throws. */
function promising(wrapper: Method): Method {
  return function (...args) {
    return inGlobalPromise(promised(() => Reflect.apply(wrapper, this, args)));
  };
}

/** The wrapper for one layer on a method that is neither `async` nor a generator. */
function plainWrapper(method: Method, site: CallSite, { factory, fallback, isAsync }: Layer): Method {
  /** Runs a call in the engine. If the context has entered already, `exit` is set and `value` is what `enter` returned. */
  function inEngine(
    context: unknown,
    call: Call,
    exit: Exit | undefined,
    value: unknown,
    ...args: unknown[]
  ): unknown {
    const returned = new Returned(call, !isAsync);
    const body: Body = () => returned.take(Reflect.apply(method, call.self, args));
    return returned.standIn(
      exit
        ? runAfterEnter(context as Manager, exit, value, body, call)
        : runCall(context, body, call, fallback),
    );
  }

  function exitLater(manager: Manager, exit: Exit, result: PromiseLike<unknown>, call: Call): unknown {
    const returned = new Returned(call, !isAsync);
    return returned.standIn(exitOnceSettled(manager, exit, returned.take(result) as typeof result, call));
  }

  // The commonest context, a manager that neither waits nor has `around`, runs right here. Keep this function
  // short: it is fast because the optimiser inlines it.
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
      isPlain = !isThenable(value) && !context.around;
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

/** The wrapper for one layer on an async method. Like the plain one, it must stay short enough to be inlined. */
function asyncWrapper(method: Method, site: CallSite, { factory, fallback }: Layer): Method {
  function inEngine(context: unknown, call: Call, ...args: unknown[]): Promise<unknown> {
    return asPromise(runCall(context, asyncBody(bodyOf(method, call.self, ...args)), call, fallback));
  }

  return function (...args) {
    let context: Manager | undefined;
    /** Set once the manager has entered. */
    let dueExit: Exit | undefined;
    try {
      const call = site.callOf(this, args);
      context = factory(call) as Manager | undefined;
      const enter = context?.enter;
      const exit = context?.exit;
      if (fallback || typeof enter !== 'function' || typeof exit !== 'function')
        return inEngine(context, call, ...arguments);
      const manager = context as Manager;
      const value = enter.call(manager, call);
      // The call returns a promise in any case, so `READY` needs none of its own.
      if (value !== READY && isThenable(value))
        return runAfterEnter(manager, exit, value, bodyOf(method, this, ...arguments), call);
      dueExit = exit;
      const result: unknown = manager.around
        ? manager.around(bodyOf(method, this, ...arguments))
        : Reflect.apply(method, this, arguments);
      return exitOnceSettled(manager, exit, asPromise(result), call);
    } catch (error) {
      return rejectAfterExit(context, dueExit, error);
    }
  };
}

function rejectAfterExit(
  manager: Manager | undefined,
  exit: Exit | undefined,
  error: unknown,
): Promise<unknown> {
  return exitAndReject(manager && exit ? new Exits().push(manager, exit) : new Exits(), error);
}

/**
 * The wrapper for several layers, innermost first, on an async method. They are nested blocks, but run together they
 * wait for the body only once. Each factory gets a copy of the arguments, but the innermost gets the original array.
 */
function stackWrapper(layers: readonly StackedLayer[], site: CallSite): Method {
  return function (...args) {
    const exits = new Exits();
    let original: Call;
    let result: unknown;
    try {
      original = site.callOf(this, args);
      // Managers enter in this loop. A context that waits, or encloses its body, gets the layers below as that body.
      for (let index = layers.length - 1; index >= 0; index--) {
        const { factory, method } = layers[index];
        const call = index === 0 ? original : copyOf(original);
        const context = factory(call) as Manager;
        const { enter, exit } = (context as Partial<Manager> | undefined) ?? {};
        if (typeof enter !== 'function' || typeof exit !== 'function') {
          result = run(context, asyncBody(bodyOf(method, this, ...arguments)), call);
          break;
        }
        const value = enter.call(context, call);
        if (value !== READY && isThenable(value)) {
          result = runAfterEnter(context, exit, value, bodyOf(method, this, ...arguments), call);
          break;
        }
        exits.push(context, exit);
        if (context.around) {
          result = context.around(bodyOf(method, this, ...arguments));
          break;
        }
        if (index === 0) result = Reflect.apply(method, this, arguments);
      }
    } catch (error) {
      return exitAndReject(exits, error);
    }
    const pending = asPromise(result);
    return exits.innermost ? exitAllOnceSettled(exits, pending, original) : pending;
  };
}

function runCall(context: unknown, body: Body, call: Call, fallback: Layer['fallback']): unknown {
  return fallback ? runWithFallback(context, body, call, fallback as Fallback) : run(context, body, call);
}

function bodyOf(method: Method, self: unknown, ...args: unknown[]): () => unknown {
  return (): unknown => Reflect.apply(method, self, args);
}

function exitAndReject(exits: Exits, error: unknown): Promise<unknown> {
  return promised(() => exitAllWithError(exits, error));
}
