/** Applies a method wrapper as a standard decorator or under `experimentalDecorators`, to a method or a class. */
import { isManager } from '../core/contexts.js';
import { isClass, type Class } from '../core/kinds.js';
import { expected } from '../core/misuse.js';
import { isObject } from '../core/thenable.js';
import { CallSite, type Layer, type Method } from './layer.js';
import { nameOfKey, refuseOnMethod, selectMethods } from './selection.js';
import type { Selection, StoredDecorator } from './types.js';
import { wrapMethod } from './wrapper.js';

/**
 * Checks the decorator's arguments and returns its wrapper. It runs when the decorator is applied, so that `where`
 * can name the member.
 */
type Prepare = (where: string) => (method: Method, name: string) => Method;

/** What a decorator was put on. */
interface Site {
  readonly kind: string;
  readonly name: string;
  /** The name, with that of its class if the dialect provides it. */
  readonly label: string;
}

export { SELECTION_OPTIONS } from './selection.js';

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
      for (const [key, member] of selectMethods(where, target as Class, selection ?? {})) {
        const name = nameOfKey(key);
        // Prepare it again for each method, so that the error of a call names the method.
        const value = prepare(`${where}.${name}`)(member.value as Method, name);
        // For an inherited method this adds an override, so the base class stays as it is.
        Object.defineProperty((target as Class).prototype, key, { ...member, value });
      }
      return undefined;
    }
    refuseOnMethod(where, selection ?? {});
    // The declared result is `undefined` because that alone is valid in both dialects.
    if (isObject(context)) return wrap(target as Method, site.name) as never;
    // Change the descriptor in place, since helpers such as Nest's `applyDecorators` drop a returned descriptor.
    const member = descriptor as { value: Method };
    member.value = wrap(member.value, site.name);
    return undefined;
  };
}

/**
 * Whether `args` are those that a standard decorator gets, or an experimental one on a member. They may also be a
 * user's own values, so only own properties count: a proxy, such as a tRPC client, answers or throws for every name.
 */
export function isDecoratorUse(args: readonly unknown[]): boolean {
  if (args.length === 2) return hasOwn(args[1], 'addInitializer') && hasOwn(args[1], 'kind');
  if (args.length !== 3) return false;
  const [target, key, descriptor] = args;
  if (isObject(key)) return false;
  // A field or a parameter has no descriptor. A class and two plain values could be a user's own arguments.
  if (isPrototype(target)) return !isObject(descriptor) || hasOwn(descriptor, 'configurable');
  return isClass(target) && hasOwn(descriptor, 'configurable');
}

function hasOwn(value: unknown, key: string): boolean {
  return isObject(value) && Object.hasOwn(value, key);
}

function isPrototype(value: unknown): boolean {
  return hasOwn(value, 'constructor') && typeof (value as object).constructor === 'function';
}

/** Names what a decorator that got `args` was put on. */
export function labelOf([target, context, descriptor]: readonly unknown[]): string {
  return siteOf(target, context, descriptor)?.label ?? 'a member';
}

/** Throws if a decorator was written as `@name`, not `@name(…)`. It takes a class among `args` for that mistake. */
export function refuseBareUse(title: string, args: readonly unknown[]): void {
  const [target] = args;
  const isOnClass =
    isClass(target) &&
    (args.length === 1 ? !isManager(target.prototype) : args.length === 3 && !isObject(args[2]));
  if (isOnClass || isDecoratorUse(args)) throw missingParentheses(title, args);
}

export function missingParentheses(title: string, args: readonly unknown[]): TypeError {
  return new TypeError(`${title} on ${labelOf(args)}: the parentheses are missing. Write ${title}(…).`);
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
  return { kind: kindOfDescriptor(descriptor), name, label: `${className}.${name}` };
}

function kindOfDescriptor(descriptor: unknown): string {
  if (typeof descriptor === 'number') return 'parameter';
  if (!isObject(descriptor)) return 'field';
  if (descriptor.get) return 'getter';
  if (descriptor.set) return 'setter';
  return typeof descriptor.value === 'function' ? 'method' : 'field';
}

/**
 * A decorator that puts the layer from `prepare` around each method. `where` is for error messages. The built-in
 * decorators and those from `defineDecorator` are each one call of this, and so behave alike.
 */
export function layerDecorator(
  title: string,
  selection: Selection | undefined,
  prepare: (where: string) => Layer,
): StoredDecorator {
  return decorator(title, selection, (where) => {
    const layer = prepare(where);
    return (method, name) => wrapMethod(method, new CallSite(name, true), layer);
  });
}
