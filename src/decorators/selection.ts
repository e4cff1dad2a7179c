/** Which methods a decorator on a class applies to. */
import type { Class } from '../core/kinds.js';
import { describe, expected } from '../core/misuse.js';
import { checkOptional } from '../core/options.js';
import { isObject } from '../core/thenable.js';
import type { Selection } from './types.js';

type Methods = Map<PropertyKey, PropertyDescriptor>;

export const SELECTION_OPTIONS: readonly string[] = ['only', 'except', 'inherited'];

export function refuseOnMethod(where: string, { only, except, inherited }: Selection): void {
  if (only === undefined && except === undefined && inherited === undefined) return;
  throw new TypeError(
    `${where}: only, except and inherited choose among the methods of a class. Remove them here.`,
  );
}

/** Not the static ones: for those `self` would be the class, and a factory is written for the instance. */
export function selectMethods(where: string, target: Class, { only, except, inherited }: Selection): Methods {
  checkOptional(where, 'inherited', inherited, 'boolean');
  const methods = methodsOf(inherited ? prototypesOf(target) : [target.prototype]);
  const statics = Object.values(Object.getOwnPropertyDescriptors(target));
  if (methods.size === 0 && statics.some(({ value }) => typeof value === 'function')) {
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
      const fix = methodsOf(prototypesOf(target)).has(key) ? ' To reach it, add inherited: true.' : '';
      throw new TypeError(
        `${where}: ${option} lists ${describe(key)}, which is no instance method that this class ${has}. ` +
          `It ${has}: ${[...methods.keys()].map((name) => nameOfKey(name)).join(', ') || 'none'}.${fix}`,
      );
    });
  };
  const chosen = new Set(listed('only', only ?? [...methods.keys()]));
  for (const key of listed('except', except ?? [])) chosen.delete(key);
  return new Map([...methods].filter(([key]) => chosen.has(key)));
}

export function nameOfKey(key: PropertyKey = ''): string {
  return typeof key === 'symbol' ? `[${key.description ?? ''}]` : String(key);
}

/** The class's prototype and those of its base classes, nearest first. */
function prototypesOf({ prototype }: Class): object[] {
  const prototypes = [prototype];
  let base: unknown = Object.getPrototypeOf(prototype);
  for (; isObject(base) && !isObjectPrototype(base); base = Object.getPrototypeOf(base))
    prototypes.push(base);
  return prototypes;
}

/** Each realm has its own, and under Jest Node's classes come from another realm. */
function isObjectPrototype(prototype: object): boolean {
  return Object.getPrototypeOf(prototype) === null && Object.hasOwn(prototype, 'isPrototypeOf');
}

function methodsOf(prototypes: readonly object[]): Methods {
  const members: Methods = new Map();
  for (const prototype of prototypes) {
    for (const key of Reflect.ownKeys(prototype)) {
      // The nearest member hides the others of its name, even if it is no method.
      if (!members.has(key)) members.set(key, Reflect.getOwnPropertyDescriptor(prototype, key) ?? {});
    }
  }
  members.delete('constructor');
  return new Map([...members].filter(([, { value }]) => typeof value === 'function'));
}
