/** The yardstick: the plainest wrapper that calls a factory, enter and exit, and handles a promise. */
export function minimal(factory) {
  return (prototype, name, descriptor) => {
    const method = descriptor.value;
    const className = prototype.constructor.name;
    descriptor.value = function (...args) {
      const call = { self: this, args, name, className };
      const manager = factory(call);
      manager.enter(call);
      let result;
      try {
        result = method.apply(this, args);
      } catch (error) {
        return fail(manager, error);
      }
      if (result instanceof Promise) return exitLater(manager, result);
      manager.exit(undefined, result);
      return result;
    };
  };
}

function exitLater(manager, promise) {
  return promise.then(
    (result) => {
      manager.exit(undefined, result);
      return result;
    },
    (error) => fail(manager, error),
  );
}

function fail(manager, error) {
  if (manager.exit({ error }) !== true) throw error;
}
