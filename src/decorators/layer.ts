/**
 * A decorator replaces a method with a *wrapper*. What it adds is a *layer*: a *factory* that makes the context for
 * each call, and perhaps a *fallback*, which returns the result after a suppression. A *call site* describes the calls
 * of one method. The two *dialects* are standard decorators and `experimentalDecorators`.
 */
import { isManager, isRunner } from '../core/contexts.js';
import { functionName, isClass } from '../core/kinds.js';
import { expected } from '../core/misuse.js';
import type { Call } from '../core/protocol.js';

export type Method = (this: unknown, ...args: unknown[]) => unknown;

export interface Layer {
  /** Returns the context, or the list of them, for one call. */
  readonly factory: (call: Call) => unknown;
  readonly fallback?: ((error: unknown, call: Call) => unknown) | undefined;
  /** The call returns a promise even when the factory throws. */
  readonly isAsync?: boolean;
}

/** One layer of several that one wrapper runs together. */
export interface StackedLayer {
  readonly factory: Layer['factory'];
  /** What it decorates: the wrapper of the layers below, or at the bottom the method itself. */
  readonly method: Method;
}

export function checkFactory(where: string, factory: unknown): void {
  if (isClass(factory)) {
    throw new TypeError(`${where}: expected a factory, got a class. Pass () => new ${factory.name}(…).`);
  }
  if (typeof factory === 'function') return;
  const fix =
    isManager(factory) || isRunner(factory)
      ? 'It is a context itself: pass () => makeIt() for a new one on each call, or () => it to share this one.'
      : 'Pass () => context.';
  throw expected(where, 'a factory that returns a context', factory, fix);
}

export class CallSite {
  // Reading a function's `name` is slow, and a method is nearly always called on the same class as last time.
  private lastClass: unknown;
  private className = '';

  constructor(
    readonly name: string,
    readonly isMethod: boolean,
  ) {}

  /** Keep this short: it counts towards what the optimiser will inline of a wrapper. */
  callOf(self: unknown, args: unknown[]): Call {
    if (this.isMethod) {
      const receiverClass =
        typeof self === 'function' ? self : (self as object | null | undefined)?.constructor;
      if (receiverClass !== this.lastClass) this.remember(receiverClass);
    }
    return { self, args, name: this.name, className: this.className };
  }

  private remember(receiverClass: { name: unknown } | undefined): void {
    this.lastClass = receiverClass;
    this.className = functionName(receiverClass);
  }
}

/** Returns the same call with a copy of its array of arguments. */
export function copyOf({ self, args, name, className }: Call): Call {
  // Most methods take one or two arguments, and a literal costs a fraction of what `slice` does.
  const copy = args.length === 1 ? [args[0]] : args.length === 2 ? [args[0], args[1]] : args.slice();
  return { self, args: copy, name, className };
}

/** What reflect-metadata adds to `Reflect`, if the application has loaded it. */
interface Reflection {
  getOwnMetadataKeys(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** These belong to one function object, and can't be redefined. */
const NOT_COPIED: readonly PropertyKey[] = ['prototype', 'arguments', 'caller'];

/** Copies the name, length, own properties, kind and reflect-metadata of `method` to `wrapper`. */
export function copyIdentity(wrapper: Method, method: Method): Method {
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
