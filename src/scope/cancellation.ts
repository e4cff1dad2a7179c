/** How work finds the cancellation of its scope. `core/cancellation.ts` defines the term. */
import { pointAtCaller } from '../core/stack.js';
import { isObject } from '../core/thenable.js';
import { Cancellation } from '../core/cancellation.js';
import { scopeWith, type Scope } from './scope.js';
import { currentScope } from './storage.js';

export { Cancellation };

export function currentCancellation(scope = currentScope()): Cancellation | undefined {
  return scope.cancellation?.inForce();
}

export function withCancellation(cancellation: Cancellation, scope: Scope): Scope {
  return scopeWith('cancellation', cancellation, scope);
}

/**
 * Returns the signal of the enclosing contexts, if they have one. It aborts when a `deadline` passes, a lock is lost,
 * or a runner or task group fails. That changes nothing by itself: pass it to whatever should stop.
 *
 * @example
 * await within(deadline(2000), () => fetch('http://localhost:3000/', { signal: currentSignal() }));
 */
export function currentSignal(): AbortSignal | undefined {
  return currentCancellation()?.signal;
}

const pointed = /* @__PURE__ */ new WeakSet();

/**
 * A timer makes a deadline's error, so its stack lacks the user's code. The first call to throw it adds its own stack,
 * since that call is nearest to the code that was late. Any other error is left as it is.
 */
export function pointIfDeadline<E>(error: E): E {
  if (!isObject(error) || !Object.hasOwn(error, 'code') || error.code !== 'ERR_DEADLINE') return error;
  if (pointed.has(error)) return error;
  pointed.add(error);
  return pointAtCaller(error);
}
