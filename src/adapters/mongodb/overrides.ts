/** Replaces methods of one object, and leaves its class and all other instances alone. */
import { plainMethod } from '../databases/pools.js';

/** Runs in place of a method. `original` calls the library's own, on the same object. */
export type MethodOverride<Self = unknown> = (
  original: (...args: unknown[]) => unknown,
  args: unknown[],
  self: Self,
) => unknown;

/** Overrides one method of `object`, whether that is its own or inherited. */
export function overrideMethod<Self>(object: object, name: string, override: MethodOverride<Self>): void {
  const plain = plainMethod(object, name);
  function value(this: Self, ...args: unknown[]): unknown {
    return override((...given) => plain.apply(this, given), args, this);
  }
  Object.defineProperty(object, name, { value, writable: true, configurable: true });
}

/**
 * Returns the function that applies `overrides` to an object, once. A program may make a collection for each query, so
 * the overrides go in a *layer* between the object and its prototype, and all objects of one class share that layer.
 */
export function overrider<Self>(overrides: Record<string, MethodOverride<Self>>): <T>(object: T) => T {
  const layers = new WeakMap<object, object>();
  const done = new WeakSet();
  const layerOn = (prototype: object): object => {
    const layer = Object.create(prototype) as object;
    for (const [name, override] of Object.entries(overrides)) {
      if (name in prototype) overrideMethod(layer, name, override);
    }
    layers.set(prototype, layer);
    return layer;
  };
  return <T>(object: T): T => {
    if (done.has(object as object)) return object;
    done.add(object as object);
    const prototype = Object.getPrototypeOf(object) as object;
    return Object.setPrototypeOf(object, layers.get(prototype) ?? layerOn(prototype)) as T;
  };
}
