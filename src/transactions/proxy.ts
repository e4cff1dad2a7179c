import { isClass } from '../core/kinds.js';
import { isObject } from '../core/thenable.js';
import { staysBoundTo } from './defaults.js';
import { Stubs } from './stubs.js';

type Method = (...args: unknown[]) => unknown;

/**
 * An object that passes every use on to what `resolve` gives for the handle of that moment.
 *
 * @param isCallable Whether it stands in for a function. A proxy must know that from the start.
 */
export function forwarding<Handle, Target extends object>(
  current: () => Handle,
  resolve: (handle: Handle) => Target,
  isCallable = false,
): Target {
  const standIn = isCallable ? emptyFunction() : {};
  const stubs = new Stubs(standIn);
  const targetOf = (handle: Handle): Target => stubs.applyTo(resolve(handle));

  // Resolved again when it is called, since a method may be picked up in one transaction and used in another.
  const forwardedMethod = (method: Method, key: PropertyKey): Method =>
    new Proxy(method, {
      apply(_method, _self, args): unknown {
        const callOn = (handle: Handle): unknown => {
          const receiver = targetOf(handle);
          return Reflect.apply(stubs.original(receiver, key) as Method, receiver, args);
        };
        const handle = current();
        const result = callOn(handle);
        return staysBoundTo(handle, result) ? forwarding(current, cached(callOn)) : result;
      },
    });

  return new Proxy(standIn as Target, {
    get(_standIn, key) {
      if (Object.hasOwn(standIn, key)) return Reflect.get(standIn, key) as unknown;
      const handle = current();
      const value = stubs.original(targetOf(handle), key);
      // What is built once from an object's reference to the handle would stay on the plain one.
      if (value === handle && isObject(handle))
        return forwarding(current, (latest) => latest as object, typeof handle === 'function');
      if (typeof value !== 'function' || key === 'constructor' || isClass(value)) return value;
      return forwardedMethod(value, key);
    },
    set(_standIn, key, value) {
      const target = targetOf(current());
      const replacesMethod = typeof value === 'function' && typeof Reflect.get(target, key) === 'function';
      if (replacesMethod) return Reflect.defineProperty(standIn, key, { value, ...LIKE_A_METHOD });
      return Reflect.deleteProperty(standIn, key) && Reflect.set(target, key, value);
    },
    apply: (_standIn, _self, args): unknown => Reflect.apply(targetOf(current()) as Method, undefined, args),
    has: (_standIn, key) => Object.hasOwn(standIn, key) || Reflect.has(targetOf(current()), key),
    getPrototypeOf: () => Reflect.getPrototypeOf(targetOf(current())),
  });
}

const LIKE_A_METHOD = { writable: true, configurable: true };

function emptyFunction(): object {
  const standIn = (): undefined => undefined;
  for (const key of Reflect.ownKeys(standIn)) Reflect.deleteProperty(standIn, key);
  return standIn;
}

function cached<Handle>(make: (handle: Handle) => unknown): (handle: Handle) => object {
  const made = new WeakMap<object, object>();
  return (handle) => {
    const result = made.get(handle as object) ?? (make(handle) as object);
    made.set(handle as object, result);
    return result;
  };
}
