import { pointAtCaller } from '../core/stack.js';
import { isObject } from '../core/thenable.js';

const pointed = new WeakSet();

/**
 * A deadline's error is made by a timer, and is shared by all the work under it. The first call to throw it gives
 * it its stack, since that one is nearest to the code that was late. Any other error is left as it is.
 */
export function pointIfDeadline<E>(error: E): E {
  if (!isObject(error) || !Object.hasOwn(error, 'code') || error.code !== 'ERR_DEADLINE') return error;
  if (pointed.has(error)) return error;
  pointed.add(error);
  return pointAtCaller(error);
}
