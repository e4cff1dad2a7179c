/**
 * The methods that were replaced on a `db.proxy`, as a test's spy does. They are the own properties of its
 * stand-in, so that they hold in every transaction and go when they are deleted.
 */
export class Stubs {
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

  /** The target's member as it is without a stub. A spy passes its calls on to this. */
  original(target: object, key: PropertyKey): unknown {
    return this.originals?.get(target)?.get(key) ?? Reflect.get(target, key);
  }
}
