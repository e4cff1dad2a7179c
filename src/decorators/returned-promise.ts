/**
 * A decorated method gives a new promise, which also waits for the exit. The method's declared type still
 * describes the promise that it returned itself, so the new one stands in for that.
 */
import { kindOf } from '../core/kinds.js';
import { logRejection } from '../core/notify.js';
import { adopt, ignore, isThenable, NativePromise } from '../core/thenable.js';

type Members = Record<PropertyKey, unknown>;

/** Gives the call's `result`. If that is a promise, it gets what `returned` has beyond one, such as `abort()`. */
export function standInForPromise(result: unknown, returned: unknown): unknown {
  if (!isThenable(result)) return result;
  const keys = isThenable(returned) && returned !== result ? keysOf(returned) : [];
  if (keys.length === 0) return inGlobalPromise(result);
  // A new one: `result` may be of the same subclass, or be one that a runner shares among calls.
  const promise = new Promise((resolve, reject) => void result.then(resolve, reject));
  // What it has already stays its own: `then`, and the fields in which zone.js keeps a promise's outcome.
  for (const key of keys)
    if (!(key in promise)) forward(promise, returned as Members & PromiseLike<unknown>, key);
  return promise;
}

/** Where the application has replaced `Promise`, as with Bluebird, its callers use the methods of that one. */
export function inGlobalPromise(promise: PromiseLike<unknown>): PromiseLike<unknown> {
  return Promise === NativePromise ? promise : Promise.resolve(promise);
}

function keysOf(returned: object): PropertyKey[] {
  try {
    // Any other thenable may be a query builder, whose methods would run it again outside the context.
    if (kindOf(returned) !== 'Promise') return 'abort' in returned ? ['abort'] : [];
    // No other symbols: Node keeps a promise's async context under some.
    const keys: PropertyKey[] = [Symbol.asyncIterator, Symbol.dispose, Symbol.asyncDispose];
    return keys.filter((key) => key in returned).concat(namesOf(returned));
  } catch {
    // A strict proxy. The body is running, so this must not fail the call.
    return [];
  }
}

/** Its own and its inherited ones, up to those of a native promise. */
function namesOf(link: object | null): string[] {
  if (!link || link === NativePromise.prototype) return [];
  return Object.getOwnPropertyNames(link).concat(namesOf(Object.getPrototypeOf(link) as object | null));
}

function forward(
  promise: PromiseLike<unknown>,
  returned: Members & PromiseLike<unknown>,
  key: PropertyKey,
): void {
  const method = (...args: unknown[]): unknown => {
    const answer: unknown = Reflect.apply(returned[key] as () => unknown, returned, args);
    if (answer === returned) return promise;
    if (isThenable(answer)) leaveFailureTo(returned, promise);
    return answer;
  };
  Object.defineProperty(promise, key, {
    configurable: true,
    get: () => (typeof returned[key] === 'function' ? method : returned[key]),
    set: (value) => void (returned[key] = value),
  });
}

/**
 * After `call().json()` nobody may await `promise`, and the caller meets the method's failure in that other one.
 * An exit's own failure doesn't show there, so it is logged.
 */
function leaveFailureTo(returned: PromiseLike<unknown>, promise: PromiseLike<unknown>): void {
  const exitFailure = promise.then(ignore, (error: unknown) =>
    adopt(returned).then(
      () => NativePromise.reject(error),
      (own: unknown) => Object.is(own, error) || NativePromise.reject(error),
    ),
  );
  logRejection("A context's exit", exitFailure);
}
