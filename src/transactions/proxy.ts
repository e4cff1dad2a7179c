import { isClass } from '../core/kinds.js';
import { isObject } from '../core/thenable.js';
import type { Method } from '../decorators/layer.js';

/**
 * Returns an object that passes each use on to `resolve(current())`, which it calls again every time.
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

  // A method finds its target again when it is called, since it may be read in one transaction and called in another.
  const forwardedMethod = (method: Method, key: PropertyKey): Method =>
    new Proxy(method, {
      apply(_method, _self, args): unknown {
        const receiver = targetOf(current());
        return Reflect.apply(stubs.original(receiver, key) as Method, receiver, args);
      },
    });

  return new Proxy(standIn as Target, {
    get(_standIn, key) {
      if (Object.hasOwn(standIn, key)) return Reflect.get(standIn, key) as unknown;
      const handle = current();
      const value = stubs.original(targetOf(handle), key);
      // A property may be the handle itself. Proxy that too, or what the user builds from it would stay on this handle.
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

/**
 * The methods that were replaced on a `db.proxy`, as a test's spy does. They are the own properties of its
 * stand-in, so that they hold in every transaction and go when they are deleted.
 */
class Stubs {
  private originals: WeakMap<object, Map<PropertyKey, unknown>> | undefined;

  constructor(private readonly standIn: object) {}

  /** Makes the target's calls of its own methods reach the stubs, for as long as those are there. */
  applyTo<Target extends object>(target: Target): Target {
    const { standIn } = this;
    for (const key of Reflect.ownKeys(standIn)) {
      const original: unknown = Reflect.get(target, key);
      const originals = (this.originals ??= new WeakMap()).get(target) ?? new Map<PropertyKey, unknown>();
      if (typeof original !== 'function' || originals.has(key)) continue;
      this.originals.set(target, originals.set(key, original));
      const value = function (this: unknown, ...args: unknown[]): unknown {
        const method: unknown = Object.hasOwn(standIn, key) ? Reflect.get(standIn, key) : original;
        return Reflect.apply(method as typeof original, this, args);
      };
      Reflect.defineProperty(target, key, { value, writable: true, configurable: true });
    }
    return target;
  }

  /** Returns the target's member as it is without a stub. A spy passes its calls on to this. */
  original(target: object, key: PropertyKey): unknown {
    return this.originals?.get(target)?.get(key) ?? Reflect.get(target, key);
  }
}
