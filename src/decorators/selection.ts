/** Which methods a decorator on a class applies to. */
import type { Class } from '../core/kinds.js';
import { describe, expected } from '../core/misuse.js';
import { checkOptional } from '../core/options.js';
import type { Selection } from './types.js';

type Methods = Map<PropertyKey, PropertyDescriptor>;

export const SELECTION_OPTIONS: readonly string[] = ['only', 'except', 'inherited'];

export function refuseOnMethod(where: string, { only, except, inherited }: Selection): void {
  if (only === undefined && except === undefined && inherited === undefined) return;
  throw new TypeError(
    `${where}: only, except and inherited choose among the methods of a class. Remove them here.`,
  );
}

/** Leaves out static methods: for those `self` would be the class, and a factory is written for the instance. */
export function selectMethods(where: string, target: Class, { only, except, inherited }: Selection): Methods {
  checkOptional(where, 'inherited', inherited, 'boolean');
  const methods = methodsOf(target.prototype, inherited);
  if (methods.size === 0 && methodsOf(target).size > 0) {
    throw new TypeError(
      `${where}: this class declares no instance method. Decorate its static methods one by one.`,
    );
  }

  const listed = (option: string, keys: unknown): PropertyKey[] => {
    if (!Array.isArray(keys)) throw expected(where, `${option} to be an array of method names`, keys);
    return keys.map((given: PropertyKey) => {
      const key = typeof given === 'number' ? String(given) : given;
      if (methods.has(key)) return key;
      const has = inherited ? 'has' : 'declares';
      const fix = methodsOf(target.prototype, true).has(key) ? ' To reach it, add inherited: true.' : '';
      throw new TypeError(
        `${where}: ${option} lists ${describe(key)}, which is no instance method that this class ${has}. ` +
          `It ${has}: ${[...methods.keys()].map(nameOfKey).join(', ') || 'none'}.${fix}`,
      );
    });
  };
  const chosen = listed('only', only ?? [...methods.keys()]);
  const leftOut = listed('except', except ?? []);
  return new Map([...methods].filter(([key]) => chosen.includes(key) && !leftOut.includes(key)));
}

export function nameOfKey(key: PropertyKey = ''): string {
  return typeof key === 'symbol' ? `[${key.description ?? ''}]` : String(key);
}

/** Returns the methods of `prototype`. Given a class, it returns the static methods. */
function methodsOf(prototype: object, inherited?: boolean): Methods {
  const base = Object.getPrototypeOf(prototype) as object | null;
  // Each realm has its own `Object.prototype`, and under Jest Node's classes come from another realm.
  const inherits = inherited && base && !Object.hasOwn(base, 'isPrototypeOf');
  const methods = inherits ? methodsOf(base, true) : (new Map() as Methods);
  for (const key of Reflect.ownKeys(prototype)) {
    const member = Object.getOwnPropertyDescriptor(prototype, key);
    // The nearest member hides the others of its name, even if it is no method.
    if (typeof member?.value === 'function' && key !== 'constructor') methods.set(key, member);
    else methods.delete(key);
  }
  return methods;
}
