import { describe, expected } from '../core/misuse.js';

/** `7` and `'7'` are the same key. */
export type Key = string | number | bigint;
export type Keys = Key | readonly Key[];

/** What a lock is on: a key as text; for a keyless lock an instance or class; for a standalone lock, a name. */
export type Subject = string | object | symbol;

export function keyText(where: string, key: unknown): string {
  if (typeof key === 'string') return key;
  // NaN is nearly always a failed parse, and would put unrelated callers on one key.
  if (typeof key === 'bigint' || Number.isFinite(key)) return String(key);
  throw expected(where, 'a lock key (a string, a finite number or a bigint)', key);
}

/** It sorts them, so that two callers never take the same keys in opposite orders. */
export function keyTexts(where: string, keys: unknown): string[] {
  if (!Array.isArray(keys)) return [keyText(where, keys)];
  return [...new Set(Array.from(keys, (key) => keyText(where, key)))].sort();
}

export function lockName(subject: Subject): string {
  if (typeof subject === 'string') return `the lock ${describe(subject)}`;
  if (typeof subject === 'symbol') return `the ${String(subject.description)}`;
  return `the lock of ${typeof subject === 'function' ? subject.name : describe(subject)}`;
}

/** For the `key` of an error, which is logged and must not carry an instance with it. */
export function keyOf(subject: Subject): string | undefined {
  return typeof subject === 'string' ? subject : undefined;
}
