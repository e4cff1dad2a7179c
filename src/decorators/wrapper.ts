/** Builds the function that stands in for a method. Whatever can be decided before a call is decided here. */
import type { Opener } from '../core/contexts.js';
import { run, runList, runWithFallback, type Body, type Fallback } from '../core/engine.js';
import { nameOf } from '../core/misuse.js';
import type { Call } from '../core/protocol.js';
import { kindOf } from '../core/thenable.js';
import type { MakeCall } from './call.js';
import { asyncGeneratorWrapper, generatorWrapper } from './generator-wrappers.js';
import type { Layer } from './layer.js';
import { standIn, type Method } from './metadata.js';

type Invoke = (call: Call) => unknown;

/** What the wrapper of an async method runs, so that the decorator above it can run it all as one list. */
interface Stacked {
  readonly openers: readonly Opener[];
  readonly body: Body;
  readonly makeCall: MakeCall;
}

const stacked = new WeakMap<Method, Stacked>();

export function wrapMethod(method: Method, makeCall: MakeCall, layer: Layer): Method {
  return standIn(wrapperFor(method, makeCall, layer), method);
}

function wrapperFor(method: Method, makeCall: MakeCall, layer: Layer): Method {
  switch (kindOf(method)) {
    case 'GeneratorFunction':
      return generatorWrapper(method, makeCall, layer);
    case 'AsyncGeneratorFunction':
      return asyncGeneratorWrapper(method, makeCall, layer);
    case 'AsyncFunction':
      return fusingWrapper(method, makeCall, layer);
    default: {
      const invoke = invoker(layer, refusingGenerators(method));
      return layer.isAsync ? asyncWrapper(makeCall, invoke) : plainWrapper(makeCall, invoke);
    }
  }
}

/** Stacked decorators are nested blocks, and so is a list, which waits for the body once rather than once each. */
function fusingWrapper(method: Method, makeCall: MakeCall, layer: Layer): Method {
  // A fallback answers only for its own decorator's contexts.
  if (layer.fallback) return asyncWrapper(makeCall, invoker(layer, callingAsync(method)));
  const inner = stacked.get(method);
  const below = inner && describesSameCall(inner.makeCall, makeCall) ? inner : undefined;
  const openers = [layer.factory as Opener, ...(below?.openers ?? [])];
  const body = below?.body ?? callingAsync(method);
  const wrapper = asyncWrapper(
    makeCall,
    below ? (call) => runList(openers, [], body, call) : invoker(layer, body),
  );
  stacked.set(wrapper, { openers, body, makeCall });
  return wrapper;
}

/** False when a decorated method goes to `wrap`, or is reused under another name: they can't share a `Call`. */
function describesSameCall(one: MakeCall, other: MakeCall): boolean {
  const [first, second] = [one({}, []), other({}, [])];
  return first.name === second.name && first.className === second.className;
}

function invoker({ factory, fallback }: Layer, body: Body): Invoke {
  return fallback
    ? (call) => runWithFallback(factory(call), body, call, fallback as Fallback)
    : (call) => run(factory(call), body, call);
}

function plainWrapper(makeCall: MakeCall, invoke: Invoke): Method {
  return function (...args) {
    return invoke(makeCall(this, args));
  };
}

/** Not an async function: returning a promise from one costs three ticks. */
function asyncWrapper(makeCall: MakeCall, invoke: Invoke): Method {
  return function (...args) {
    try {
      return Promise.resolve(invoke(makeCall(this, args)));
    } catch (error) {
      return Promise.reject(error);
    }
  };
}

function callingAsync(method: Method): Body {
  const body: Body = (_value, call): unknown =>
    Reflect.apply(method, (call as Call).self, (call as Call).args);
  body.isAsync = true;
  return body;
}

function refusingGenerators(method: Method): Body {
  return (_value, call) => {
    const result: unknown = Reflect.apply(method, (call as Call).self, (call as Call).args);
    const kind = kindOf(result);
    if (kind === 'Generator' || kind === 'AsyncGenerator') throw returnedGenerator(call);
    return result;
  };
}

function returnedGenerator(call: Call | undefined): TypeError {
  return new TypeError(
    `${nameOf(call, 'wrap')}: it returned a generator, so its context would end before the work began. Make it ` +
      `a generator itself and delegate with yield*; or, if another decorator wraps it, put this one below that.`,
  );
}
