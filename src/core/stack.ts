/** How many frames, of this package and of a database library, may stand between an error and the user's code. */
const FRAMES_IN_BETWEEN = 20;

/**
 * Replaces the stack of `error`, which lacks the user's code if a timer or another call made it. A stack that is taken
 * as the error goes to the caller has the functions that await the call, and costs a successful call nothing.
 */
export function pointAtCaller<E>(error: E): E {
  const engine = Error as {
    stackTraceLimit?: number;
    captureStackTrace?(error: unknown, above: unknown): void;
  };
  const limit = engine.stackTraceLimit;
  if (!limit || !Object.isExtensible(error)) return error;
  // V8 keeps only ten frames by default. `Reflect.set` doesn't throw where the built-ins are frozen.
  Reflect.set(Error, 'stackTraceLimit', limit + FRAMES_IN_BETWEEN);
  engine.captureStackTrace?.(error, pointAtCaller);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return error;
}
