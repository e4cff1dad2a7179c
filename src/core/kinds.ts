/** What kind of function or object a value is. These tests hold across realms. */
import { isObject } from './thenable.js';

export interface Class {
  readonly name: string;
  readonly prototype: object;
}

/** Such as `AsyncFunction` or `Generator`. */
export function kindOf(value: unknown): unknown {
  return isObject(value) ? value[Symbol.toStringTag] : undefined;
}

export function isAsyncFunction(value: unknown): boolean {
  return typeof value === 'function' && (value as Partial<Tagged>)[Symbol.toStringTag] === 'AsyncFunction';
}

export function isGenerator(value: unknown): boolean {
  return isObject(value) && hasGeneratorTag(value);
}

/** It is asked between a body and its exit, so not even a strict proxy may make it throw. */
function hasGeneratorTag(value: object): boolean {
  try {
    const kind = kindOf(value);
    return kind === 'Generator' || kind === 'AsyncGenerator';
  } catch {
    return false;
  }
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
