import { isClass } from '../core/kinds.js';
import { isObject } from '../core/thenable.js';

/** An object that passes every use on to what `resolve` gives for the handle of that moment. */
export function forwarding<Handle, Target extends object>(
  current: () => Handle,
  resolve: (handle: Handle) => Target,
): Target {
  const target = (): Target => resolve(current());
  return new Proxy({} as Target, {
    get(_standIn, key) {
      const handle = current();
      const value: unknown = Reflect.get(resolve(handle), key);
      // A custom repository is built once, from `repository.manager`, and would stay on the plain handle.
      if (value === handle && isObject(handle)) return forwarding(current, (latest) => latest as object);
      if (typeof value !== 'function' || key === 'constructor' || isClass(value)) return value;
      // Resolved again when it is called, since a method may be picked up in one transaction and used in another.
      return new Proxy(value, {
        apply(_method, _self, args): unknown {
          const callOn = (latest: Handle): unknown => {
            const receiver = resolve(latest);
            return Reflect.apply(Reflect.get(receiver, key) as typeof value, receiver, args);
          };
          const latest = current();
          const result = callOn(latest);
          return isRepositoryOf(latest, result) ? forwarding(current, cached(callOn)) : result;
        },
      });
    },
    set: (_standIn, key, value) => Reflect.set(target(), key, value),
    has: (_standIn, key) => Reflect.has(target(), key),
    getPrototypeOf: () => Reflect.getPrototypeOf(target()),
  });
}

/** What TypeORM's `getRepository` and `extend` give. Users keep it, so it must be made anew for each handle. */
function isRepositoryOf(handle: unknown, value: unknown): boolean {
  return (
    isObject(handle) && isObject(value) && Object.getOwnPropertyDescriptor(value, 'manager')?.value === handle
  );
}

function cached<Handle>(make: (handle: Handle) => unknown): (handle: Handle) => object {
  const made = new WeakMap<object, object>();
  return (handle) => {
    const result = made.get(handle as object) ?? (make(handle) as object);
    made.set(handle as object, result);
    return result;
  };
}
