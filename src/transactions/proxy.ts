/** An object that passes every use on to whatever `resolve` gives at that moment. */
export function forwarding<Target extends object>(resolve: () => Target): Target {
  return new Proxy({} as Target, {
    get(_standIn, key) {
      const value: unknown = Reflect.get(resolve(), key);
      if (typeof value !== 'function' || key === 'constructor') return value;
      // Resolved again when it is called, since a method may be picked up in one transaction and used in another.
      return new Proxy(value, {
        apply(_method, _self, args): unknown {
          const target = resolve();
          return Reflect.apply(Reflect.get(target, key) as typeof value, target, args);
        },
      });
    },
    set: (_standIn, key, value) => Reflect.set(resolve(), key, value),
    has: (_standIn, key) => Reflect.has(resolve(), key),
    getPrototypeOf: () => Reflect.getPrototypeOf(resolve()),
  });
}
