/** Builds the function that stands in for a method. Whatever can be decided before a call is decided here. */
import type { Opener } from '../core/contexts.js';
import { List, run, runWithFallback, type Body, type Fallback } from '../core/engine.js';
import { isAsyncFunction, kindOf } from '../core/kinds.js';
import type { Call } from '../core/protocol.js';
import { promised } from '../core/thenable.js';
import type { CallSite } from './call.js';
import { asyncGeneratorWrapper, generatorWrapper } from './generator-wrappers.js';
import type { Layer } from './layer.js';
import { standIn, type Method } from './metadata.js';

type Invoke = (call: Call) => unknown;

/** What the wrapper of an async method runs, so that the decorator above it can run it all as one list. */
interface Stacked {
  readonly openers: readonly Opener[];
  readonly body: Body;
  readonly site: CallSite;
}

const stacked = new WeakMap<Method, Stacked>();

export function wrapMethod(method: Method, site: CallSite, layer: Layer): Method {
  return standIn(wrapperFor(method, site, layer), method);
}

function wrapperFor(method: Method, site: CallSite, layer: Layer): Method {
  const kind = kindOf(method);
  if (kind === 'GeneratorFunction') return generatorWrapper(method, site, layer);
  if (kind === 'AsyncGeneratorFunction') return asyncGeneratorWrapper(method, site, layer);
  const isAsync = kind === 'AsyncFunction';
  // A fallback answers only for its own decorator's contexts.
  if (isAsync && !layer.fallback) return fusingWrapper(method, site, layer);
  return (isAsync || layer.isAsync ? asyncWrapper : plainWrapper)(site, invoker(layer, calling(method)));
}

/** Stacked decorators are nested blocks, and so is a list, which waits for the body once rather than once each. */
function fusingWrapper(method: Method, site: CallSite, layer: Layer): Method {
  const inner = stacked.get(method);
  // A decorated method that goes to `wrap`, or is reused under another name, can't share its `Call`.
  const below = inner?.site.name === site.name && inner.site.isMethod === site.isMethod ? inner : undefined;
  const openers = [layer.factory as Opener, ...(below?.openers ?? [])];
  const body = below?.body ?? calling(method);
  const wrapper = asyncWrapper(
    site,
    below ? (call) => new List(openers, undefined, body, call).run() : invoker(layer, body),
  );
  stacked.set(wrapper, { openers, body, site });
  return wrapper;
}

function invoker({ factory, fallback }: Layer, body: Body): Invoke {
  return fallback
    ? (call) => runWithFallback(factory(call), body, call, fallback as Fallback)
    : (call) => run(factory(call), body, call);
}

function plainWrapper(site: CallSite, invoke: Invoke): Method {
  return function (...args) {
    return invoke(site.callOf(this, args));
  };
}

function asyncWrapper(site: CallSite, invoke: Invoke): Method {
  return function (...args) {
    return promised(invoke, site.callOf(this, args));
  };
}

function calling(method: Method): Body {
  const body: Body = (_value, call): unknown =>
    Reflect.apply(method, (call as Call).self, (call as Call).args);
  body.isAsync = isAsyncFunction(method);
  return body;
}
