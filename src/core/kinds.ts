/** What kind of function or object a value is. These tests hold across realms. */
import { isObject } from './thenable.js';

export interface Class {
  readonly name: string;
  readonly prototype: object;
}

/** Returns the value's tag, such as `AsyncFunction` or `Generator`. */
export function kindOf(value: unknown): unknown {
  return isObject(value) ? value[Symbol.toStringTag] : undefined;
}

/** Returns the name if it is a string. A proxy, such as a tRPC procedure, may have anything there. */
export function functionName(fn: { readonly name: unknown } | undefined): string {
  const name = fn?.name;
  return typeof name === 'string' ? name : '';
}

export function isAsyncFunction(value: unknown): boolean {
  return typeof value === 'function' && (value as Partial<Tagged>)[Symbol.toStringTag] === 'AsyncFunction';
}

export function isGenerator(value: unknown): boolean {
  return isObject(value) && isGeneratorObject(value);
}

/** This runs between a body and its exit, so it must not throw, even for a strict proxy. */
function isGeneratorObject(value: object): boolean {
  try {
    const kind = kindOf(value);
    return kind === 'Generator' || kind === 'AsyncGenerator' || isDownleveled(value);
  } catch {
    return false;
  }
}

/**
 * Whether `value` is what a compiler's helper makes of an async generator for an older target. Other async
 * iterators, such as that of `events.on`, have started already and are ordinary results.
 */
export function isDownleveled(value: unknown): boolean {
  if (!isObject(value) || typeof value[Symbol.asyncIterator] !== 'function') return false;
  // Babel and swc.
  if (Object.hasOwn(value, '_invoke')) return true;
  // esbuild and TypeScript make each method from one nameless function.
  const { next, throw: raise } = value;
  return typeof next === 'function' && next.name === '' && next !== raise && String(next) === String(raise);
}

/** Of all functions, only a class has a `prototype` that can't be assigned. */
export function isClass(value: unknown): value is Class {
  return (
    typeof value === 'function' && Object.getOwnPropertyDescriptor(value, 'prototype')?.writable === false
  );
}

interface Tagged {
  readonly [Symbol.toStringTag]: string;
}
