/** Picks the function that stands in for a method. Whatever can be decided before a call is decided here. */
import { kindOf } from '../core/kinds.js';
import { asPromise, NativePromise } from '../core/thenable.js';
import type { CallSite } from './call.js';
import { asyncGeneratorWrapper, generatorWrapper } from './generator-wrappers.js';
import type { Layer } from './layer.js';
import { standIn, type Method } from './metadata.js';
import { inGlobalPromise } from './returned-promise.js';
import { singleWrapper } from './single-wrapper.js';
import { stackWrapper, type Level } from './stack-wrapper.js';

/** What the wrapper of an async method runs, so that the decorator above it can run it all as one stack. */
const stacks = new WeakMap<Method, { readonly levels: readonly Level[]; readonly site: CallSite }>();

export function wrapMethod(method: Method, site: CallSite, layer: Layer): Method {
  return standIn(wrapperFor(method, site, layer), method);
}

function wrapperFor(method: Method, site: CallSite, layer: Layer): Method {
  const kind = kindOf(method);
  if (kind === 'GeneratorFunction') return generatorWrapper(method, site, layer);
  if (kind === 'AsyncGeneratorFunction') return asyncGeneratorWrapper(method, site, layer);
  if (kind === 'AsyncFunction') return asyncWrapper(method, site, layer);
  const wrapper = singleWrapper(method, site, layer);
  if (!layer.isAsync) return wrapper;
  const promiseOf = promising(wrapper);
  return function (...args) {
    return inGlobalPromise(promiseOf.apply(this, args));
  };
}

function asyncWrapper(method: Method, site: CallSite, layer: Layer): Method {
  // A fallback answers only for its own decorator's contexts.
  if (layer.fallback) return promising(singleWrapper(method, site, layer));
  const inner = stacks.get(method);
  // A decorated method that goes to `wrap`, or is reused under another name, has a different `Call`.
  const below = inner?.site.name === site.name && inner.site.isMethod === site.isMethod ? inner.levels : [];
  const levels = [...below, { factory: layer.factory, method }];
  const wrapper =
    below.length > 0 ? stackWrapper(levels, site) : promising(singleWrapper(method, site, layer));
  stacks.set(wrapper, { levels, site });
  return wrapper;
}

/** Gives what `wrapper` gives as a promise, and what it throws as a rejection. An async function would add ticks. */
function promising(wrapper: Method): (this: unknown, ...args: unknown[]) => Promise<unknown> {
  return function (...args) {
    try {
      return asPromise(Reflect.apply(wrapper, this, args));
    } catch (error) {
      return NativePromise.reject(error);
    }
  };
}
