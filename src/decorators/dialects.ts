/** Applies a method wrapper as a standard decorator or under `experimentalDecorators`, to a method or a class. */
import { isManager } from '../core/contexts.js';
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

interface Class {
  readonly name: string;
  readonly prototype: object;
}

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
      wrapMethodsOf(target as Class, selection ?? {}, wrap, where);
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

/** Throws if `args` are those that a decorator gets: the function was used as `@name`, not `@name(…)`. */
export function refuseBareUse(title: string, args: readonly unknown[]): void {
  const [target, context, descriptor] = args;
  const isLegacyMember = args.length === 3 && isMemberHolder(target) && !isObject(context);
  if (isStandardUse(args) || isLegacyMember) throw bareUse(title, siteOf(target, context, descriptor)?.label);
}

/** Whether `args` are those that a standard decorator gets. */
export function isStandardUse(args: readonly unknown[]): boolean {
  return args.length === 2 && isObject(args[1]) && typeof args[1].addInitializer === 'function';
}

/** A bare legacy class decorator gets just the class, so this is for functions that take no class. */
export function refuseBareUseOnClass(title: string, args: readonly unknown[]): void {
  refuseBareUse(title, args);
  const [target] = args;
  if (args.length === 1 && isClass(target) && !isManager(target.prototype)) throw bareUse(title, target.name);
}

export function isClass(value: unknown): value is Class {
  // Of all functions, only a class has a `prototype` that can't be assigned.
  return (
    typeof value === 'function' && Object.getOwnPropertyDescriptor(value, 'prototype')?.writable === false
  );
}

export function bareUse(title: string, label = 'a member'): TypeError {
  return new TypeError(`${title} on ${label}: the parentheses are missing. Write ${title}(…).`);
}

function isMemberHolder(target: unknown): boolean {
  return isClass(target) || (isObject(target) && Object.hasOwn(target, 'constructor'));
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

function wrapMethodsOf({ prototype }: Class, { only, except }: Selection, wrap: Wrap, where: string): void {
  const methodAt = (key: PropertyKey): unknown => Object.getOwnPropertyDescriptor(prototype, key)?.value;
  const declared = Reflect.ownKeys(prototype).filter(
    (key) => key !== 'constructor' && typeof methodAt(key) === 'function',
  );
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
