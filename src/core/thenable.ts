/**
 * What `enter` returns when it is async by contract but has nothing to wait for, like a free lock. The engine
 * goes on at once, and the call still gives a promise.
 */
export const READY: Promise<void> = Promise.resolve();

export function isObject(value: unknown): value is Record<PropertyKey, unknown> {
  return typeof value === 'object' ? value !== null : typeof value === 'function';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && hasThen(value);
}

/** A strict proxy throws for a key that it lacks. That must not come between an `enter` and its `exit`. */
function hasThen(value: { then?: unknown }): boolean {
  try {
    return typeof value.then === 'function';
  } catch {
    return false;
  }
}

/** Unlike `Promise.resolve`, this calls a foreign `then` right now, so a lazy query starts in this scope. */
export function adopt<T>(thenable: PromiseLike<T>): Promise<T> {
  return thenable.then === Promise.prototype.then ? (thenable as Promise<T>) : adoptForeign(thenable);
}

function adoptForeign<T>(thenable: PromiseLike<T>): Promise<T> {
  return new Promise((resolve, reject) => void thenable.then(resolve, reject));
}

/** Starts `value` if it is a thenable. */
export function started(value: unknown): unknown {
  return isThenable(value) ? adopt(value) : value;
}

/** Calls `next` with `value`: at once, or when it fulfils if it is a thenable. */
export function andThen(value: unknown, next: (value: unknown) => unknown): unknown {
  return isThenable(value) ? adopt(value).then(next) : next(value);
}

/** Gives what `step` gives as a promise, and what it throws as a rejection. An async function would add ticks. */
export function promised<Input>(step: (input: Input) => unknown, input: Input): Promise<unknown> {
  try {
    const result = step(input);
    return result instanceof Promise ? result : Promise.resolve(result);
  } catch (error) {
    return Promise.reject(error);
  }
}

export type Steps<R> = Generator<unknown, R, unknown>;

/** Runs `steps` with `yield` as an `await` that costs no tick, and makes no promise, for a plain value. */
export function drive<R>(steps: Steps<R>, step: IteratorResult<unknown, R> = steps.next()): R | Promise<R> {
  while (!step.done) {
    if (isThenable(step.value)) {
      return adopt(step.value).then(
        (value) => drive(steps, steps.next(value)),
        (error: unknown) => drive(steps, steps.throw(error)),
      );
    }
    step = steps.next(step.value);
  }
  return step.value;
}

export function ignore(): undefined {
  return undefined;
}
