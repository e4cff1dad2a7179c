import { functionName, isDownleveled } from './kinds.js';
import type { Call } from './protocol.js';
import { isObject, isThenable } from './thenable.js';

/**
 * The protocol was misused: a generator manager didn't yield exactly once, a manager was entered again, or a
 * variable was read outside its scope.
 *
 * @example
 * const isMisuse = (error: unknown) => error instanceof ContextError;
 */
export class ContextError extends Error {
  override readonly name = 'ContextError';
  readonly code = 'ERR_CONTEXT';
}

/** Names the method that `call` is a call of, or else returns `otherwise`. */
export function nameOf(call: Call | undefined, otherwise: string): string {
  if (!call) return otherwise;
  return call.className ? `${call.className}.${call.name}` : call.name || 'wrap';
}

/** Says what a value is without running its code. An object's content stays out of the message. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (!isObject(value)) return String(value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (isThenable(value)) return 'a promise';
  const className = functionName(value.constructor);
  return className && className !== 'Object' ? `an instance of ${className}` : 'an object';
}

export function expected(where: string, what: string, got: unknown, fix?: string): TypeError {
  return new TypeError(`${where}: expected ${what}, got ${describe(got)}.${fix ? ` ${fix}` : ''}`);
}

/** For a manager that keeps the state of one block, and is entered by a second. */
export function reused(manager: string, call: Call | undefined): ContextError {
  return new ContextError(
    `${nameOf(call, manager)}: this ${manager} manager has been entered already. Make a new one for each ` +
      `block or call: call its factory again, or use () => factory(…).`,
  );
}

export function returnedGenerator(generator: unknown, call?: Call): TypeError {
  if (isDownleveled(generator)) {
    return new TypeError(
      `${nameOf(call, 'within')}: it is an async generator that a compiler has rewritten, so its context would ` +
        `end before the work began. Compile for ES2018 or later (in Angular, without zone.js), or enter the ` +
        `context in its body, on an AsyncExitStack that a finally closes.`,
    );
  }
  const problem = 'it returned a generator, so its context would end before the work began.';
  if (!call)
    return new TypeError(`within: the body is a generator or ${problem} Use wrap(factory, generator).`);
  return new TypeError(
    `${nameOf(call, 'wrap')}: ${problem} Make it a generator itself and delegate with yield*; or, if another ` +
      `decorator wraps it, put this one below that.`,
  );
}
