/** Replaces methods of one object, and leaves its class and all other instances alone. */
import type { Method } from '../../decorators/layer.js';

/** Runs in place of a method. `original` calls the library's own, on the same object. */
export type MethodOverride<Self = unknown> = (
  original: (...args: unknown[]) => unknown,
  args: unknown[],
  self: Self,
) => unknown;

/**
 * Returns the function that applies `overrides` to an object, once. They go in a layer between the object and its
 * prototype, which objects of one class share, since a program may make a collection for each query.
 */
export function overrider<Self>(overrides: Record<string, MethodOverride<Self>>): <T>(object: T) => T {
  const layers = new WeakMap<object, object>();
  const done = new WeakSet();
  const layerOn = (prototype: Record<string, Method>): object => {
    const layer = Object.create(prototype) as object;
    for (const [name, override] of Object.entries(overrides)) {
      // Looked up at each call, so that a tracer that patches the class later still sees it.
      if (name in prototype) defineMethod(layer, name, override, () => prototype[name]);
    }
    layers.set(prototype, layer);
    return layer;
  };
  return <T>(object: T): T => {
    if (done.has(object as object)) return object;
    done.add(object as object);
    const prototype = Object.getPrototypeOf(object) as Record<string, Method>;
    return Object.setPrototypeOf(object, layers.get(prototype) ?? layerOn(prototype)) as T;
  };
}

/** The same for one method, which may be the object's own. */
export function overrideMethod(object: object, name: string, override: MethodOverride): void {
  const method = Reflect.get(object, name) as Method;
  defineMethod(object, name, override, () => method);
}

function defineMethod<Self>(
  on: object,
  name: string,
  override: MethodOverride<Self>,
  find: () => Method,
): void {
  function value(this: Self, ...args: unknown[]): unknown {
    return override((...given) => find().apply(this, given), args, this);
  }
  Object.defineProperty(on, name, { value, writable: true, configurable: true });
}
