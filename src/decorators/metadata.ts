export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** What reflect-metadata adds to `Reflect`, if the application has loaded it. */
interface Reflection {
  getOwnMetadataKeys(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** These belong to one function object, and can't be redefined. */
const NOT_COPIED: readonly PropertyKey[] = ['prototype', 'arguments', 'caller'];

/** Gives `wrapper` the name, length, own properties, kind and reflect-metadata of `method`. */
export function standIn(wrapper: Method, method: Method): Method {
  for (const key of Reflect.ownKeys(method)) {
    if (NOT_COPIED.includes(key)) continue;
    Object.defineProperty(wrapper, key, Object.getOwnPropertyDescriptor(method, key) as PropertyDescriptor);
  }
  // This marks the wrapper of an async method as async, without the ticks that a real one would add.
  Object.setPrototypeOf(wrapper, Object.getPrototypeOf(method) as object | null);

  // NestJS keeps routes and guards on the function itself. Metadata on the class needs no copy.
  if ('getOwnMetadataKeys' in Reflect) {
    const reflection = Reflect as unknown as Reflection;
    for (const key of reflection.getOwnMetadataKeys(method)) {
      reflection.defineMetadata(key, reflection.getOwnMetadata(key, method), wrapper);
    }
  }
  return wrapper;
}
