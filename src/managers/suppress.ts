import { expected } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import type { Failure } from '../core/protocol.js';
import { isAsyncFunction, isClass } from '../core/kinds.js';
import { isObject } from '../core/thenable.js';

type ErrorClass = abstract new (...args: never[]) => unknown;
type Matcher = ErrorClass | ((error: unknown) => boolean) | { readonly code: string | number };
type Test = (error: unknown) => boolean;

/**
 * Suppresses the errors that match a class, a predicate or a `{ code }`. From an `AggregateError` it removes
 * the members that match, and throws the rest.
 *
 * @example
 * import { unlinkSync } from 'node:fs';
 * within(suppress({ code: 'ENOENT' }), () => unlinkSync('stale.pid'));
 */
export function suppress(...matchers: Matcher[]): { enter(): void; exit(failure?: Failure): boolean } {
  const tests = matchers.map(testOf);
  const matches: Test = (error) => tests.some((test) => test(error));
  return {
    enter() {},
    exit(failure) {
      if (!failure) return false;
      const rest = remainder(failure.error, matches, new Map());
      if (rest && !Object.is(rest.error, failure.error)) throw rest.error;
      return !rest;
    },
  };
}

function testOf(matcher: unknown): Test {
  if (isErrorClass(matcher)) return (error) => isInstance(error, matcher);
  if (typeof matcher === 'function' && !isAsyncFunction(matcher)) {
    return (error) => (matcher as (error: unknown) => unknown)(error) === true;
  }
  const code = isObject(matcher) ? matcher.code : undefined;
  if (typeof code !== 'string' && typeof code !== 'number') {
    throw expected('suppress', 'an error class, a synchronous predicate or { code }', matcher);
  }
  // Refuse any other property. If it were ignored, more errors would match than the user has asked for.
  checkOptions('suppress', matcher, ['code']);
  return (error) => isObject(error) && error.code === code;
}

/** Libraries compiled to ES5 have error classes that are plain functions. */
function isErrorClass(matcher: unknown): matcher is ErrorClass {
  if (isClass(matcher)) return true;
  const prototype: unknown = typeof matcher === 'function' && matcher.prototype;
  return isObject(prototype) && 'message' in prototype;
}

/** It compares built-in classes by name, since each realm has its own: under Jest, `fs` throws no `instanceof Error`. */
function isInstance(error: unknown, errorClass: ErrorClass): boolean {
  if (error instanceof errorClass) return true;
  if (!isBuiltIn(errorClass)) return false;
  for (let link = error; isObject(link); link = Object.getPrototypeOf(link)) {
    const { constructor } = link;
    if (isBuiltIn(constructor) && constructor.name === errorClass.name) return true;
  }
  return false;
}

function isBuiltIn(value: unknown): boolean {
  return (
    typeof value === 'function' && /\{\s*\[native code]\s*}$/.test(Function.prototype.toString.call(value))
  );
}

/** Returns what is left of `error` without the matches. `seen` ends the walk of an aggregate that contains itself. */
function remainder(
  error: unknown,
  matches: Test,
  seen: Map<unknown, Failure | undefined>,
): Failure | undefined {
  if (seen.has(error)) return seen.get(error);
  if (matches(error)) return undefined;
  if (!isAggregate(error)) return { error };

  seen.set(error, { error });
  const { errors, message } = error;
  const rest = errors.flatMap((member) => remainder(member, matches, seen) ?? []).map((left) => left.error);
  const isUntouched =
    rest.length === errors.length && rest.every((left, index) => Object.is(left, errors[index]));
  if (!isUntouched)
    seen.set(error, rest.length > 0 ? { error: new AggregateError(rest, message) } : undefined);
  return seen.get(error);
}

function isAggregate(error: unknown): error is { errors: unknown[]; message: string } {
  return isInstance(error, AggregateError) && Array.isArray((error as AggregateError).errors);
}
