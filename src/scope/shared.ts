/**
 * State that every installed copy of the package shares, on `globalThis` under a registered symbol. Copies may
 * be of different versions: a change to the shape of a shared value needs a new name.
 */
export interface Shared<T> {
  /** The value, if any copy has made it. */
  peek(): T | undefined;
  /** The value, made at first use. */
  get(): T;
}

export function shared<T>(name: string, make: () => T): Shared<T> {
  const key = Symbol.for(`context-decorators.${name}`);
  let value: T | undefined;
  const peek = (): T | undefined => (value ??= (globalThis as Record<symbol, T | undefined>)[key]);
  const create = (): T => {
    value = make();
    Object.defineProperty(globalThis, key, { value, configurable: true });
    return value;
  };
  return { peek, get: () => peek() ?? create() };
}
