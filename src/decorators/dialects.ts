/** Applies a method wrapper as a standard decorator or under `experimentalDecorators`, to a method or a class. */
import { isManager } from '../core/contexts.js';
import { isClass, type Class } from '../core/kinds.js';
import { describe, expected } from '../core/misuse.js';
import { isObject } from '../core/thenable.js';
import type { Method } from './metadata.js';
import type { Selection, StoredDecorator } from './types.js';

export type Wrap = (method: Method, name: string) => Method;

/**
 * Checks the decorator's arguments and gives its wrapper. It runs when the decorator is applied, so that `where`
 * can name the member.
 */
export type Prepare = (where: string) => Wrap;

/** What a decorator was put on. */
interface Site {
  readonly kind: string;
  readonly name: string;
  /** The name with its class, where the dialect tells it. */
  readonly label: string;
}

export const SELECTION_OPTIONS: readonly string[] = ['only', 'except'];

export function decorator(
  title: string,
  selection: Selection | undefined,
  prepare: Prepare,
): StoredDecorator {
  return (target, context, descriptor) => {
    const site = siteOf(target, context, descriptor);
    if (!site) throw expected(title, 'a method or a class to decorate', target);
    const where = `${title} on ${site.label}`;
    if (site.kind !== 'method' && site.kind !== 'class') {
      throw new TypeError(
        `${where}: this is ${site.kind === 'accessor' ? 'an' : 'a'} ${site.kind}, and only methods and classes can be decorated. ` +
          `Make it a method, or use wrap(factory, fn) for a function value.`,
      );
    }

    const wrap = prepare(where);
    if (site.kind === 'class') {
      // Prepared again for each method, so that an error in a call names that.
      const wrapEach: Wrap = (method, name) => prepare(`${where}.${name}`)(method, name);
      wrapMethodsOf(target as Class, selection ?? {}, wrapEach, where);
      return undefined;
    }
    if (selection?.only !== undefined || selection?.except !== undefined) {
      throw new TypeError(`${where}: only and except choose among the methods of a class. Remove them here.`);
    }
    // The declared result is `undefined` because that alone is valid in both dialects.
    if (isObject(context)) return wrap(target as Method, site.name) as never;
    // In place, since helpers such as Nest's `applyDecorators` drop a returned descriptor.
    const legacy = descriptor as { value: Method };
    legacy.value = wrap(legacy.value, site.name);
    return undefined;
  };
}

/** Whether `args` are those that a standard decorator gets, or a legacy one on a member. */
export function isDecoratorUse(args: readonly unknown[]): boolean {
  if (args.length === 2) return isObject(args[1]) && typeof args[1].addInitializer === 'function';
  if (args.length !== 3) return false;
  const [target, key, descriptor] = args;
  const isHolder = isClass(target) || (isObject(target) && Object.hasOwn(target, 'constructor'));
  return isHolder && !isObject(key) && isObject(descriptor) && 'configurable' in descriptor;
}

/** Names what a decorator that got `args` was put on. */
export function labelOf([target, context, descriptor]: readonly unknown[]): string {
  return siteOf(target, context, descriptor)?.label ?? 'a member';
}

/** Throws if a function that takes no class was used as `@name`, not `@name(…)`. */
export function refuseBareUse(title: string, args: readonly unknown[]): void {
  const [target] = args;
  const isOnClass = args.length === 1 && isClass(target) && !isManager(target.prototype);
  // A legacy decorator on a field or parameter gets three arguments too, with no descriptor among them.
  if (isOnClass || isDecoratorUse(args) || (args.length === 3 && isObject(target) && !isObject(args[2]))) {
    throw new TypeError(`${title} on ${labelOf(args)}: the parentheses are missing. Write ${title}(…).`);
  }
}

function siteOf(target: unknown, context: unknown, descriptor: unknown): Site | undefined {
  if (isObject(context)) {
    const name = nameOfKey(context.name as PropertyKey | undefined);
    return { kind: String(context.kind), name, label: name };
  }
  if (!isObject(target)) return undefined;
  const { name: className } = (typeof target === 'function' ? target : target.constructor) as Class;
  if (context === undefined && descriptor === undefined) {
    return typeof target === 'function' ? { kind: 'class', name: className, label: className } : undefined;
  }
  const name = nameOfKey((context ?? 'constructor') as PropertyKey);
  return { kind: legacyKindOf(descriptor), name, label: `${className}.${name}` };
}

function legacyKindOf(descriptor: unknown): string {
  if (typeof descriptor === 'number') return 'parameter';
  if (!isObject(descriptor)) return 'field';
  if (descriptor.get) return 'getter';
  if (descriptor.set) return 'setter';
  return typeof descriptor.value === 'function' ? 'method' : 'field';
}

function nameOfKey(key: PropertyKey = ''): string {
  return typeof key === 'symbol' ? `[${key.description ?? ''}]` : String(key);
}

/** Not the static ones: for those `self` would be the class, and a factory is written for the instance. */
function wrapMethodsOf(target: Class, { only, except }: Selection, wrap: Wrap, where: string): void {
  const { prototype } = target;
  const methodAt = (key: PropertyKey): unknown => Object.getOwnPropertyDescriptor(prototype, key)?.value;
  const declared = Reflect.ownKeys(prototype).filter(
    (key) => key !== 'constructor' && typeof methodAt(key) === 'function',
  );
  const statics = Object.values(Object.getOwnPropertyDescriptors(target));
  if (declared.length === 0 && statics.some(({ value }) => typeof value === 'function')) {
    throw new TypeError(
      `${where}: this class declares no instance method. Decorate its static methods one by one.`,
    );
  }
  const listed = (option: string, keys: unknown): PropertyKey[] => {
    if (!Array.isArray(keys)) throw expected(where, `${option} to be an array of method names`, keys);
    return keys.map((given: PropertyKey) => {
      const key = typeof given === 'number' ? String(given) : given;
      if (declared.includes(key)) return key;
      throw new TypeError(
        `${where}: ${option} lists ${describe(key)}, which is no instance method that this class declares. ` +
          `It declares: ${declared.map((name) => nameOfKey(name)).join(', ') || 'none'}.`,
      );
    });
  };

  const chosen = new Set(listed('only', only ?? declared));
  for (const key of listed('except', except ?? [])) chosen.delete(key);
  for (const key of chosen) {
    Object.defineProperty(prototype, key, { value: wrap(methodAt(key) as Method, nameOfKey(key)) });
  }
}
