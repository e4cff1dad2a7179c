/**
 * The language's own `Promise`, even where the application has replaced the global. Bluebird calls the callbacks
 * of many promises in one batch, and so in the async-local scope of whichever call came first.
 */
const NativePromise: PromiseConstructor = /* @__PURE__ */ nativePromise();
// Exported separately, since in CommonJS an `export const` is a property, which makes `instanceof` below several times slower.
export { NativePromise };

function nativePromise(): PromiseConstructor {
  // eslint-disable-next-line @typescript-eslint/require-await -- an async function ignores the global
  return (async () => undefined)().constructor as PromiseConstructor;
}

/**
 * What `enter` returns when it is async by contract but has nothing to wait for, like a free lock. The engine
 * goes on at once, and the call still returns a promise.
 */
export const READY: Promise<void> = /* @__PURE__ */ NativePromise.resolve();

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

/** Whether `value` is a thenable that may do nothing until its `then` is called, as a query builder does. */
export function mayBeLazy(value: unknown): value is PromiseLike<unknown> {
  return (
    isThenable(value) && value.then !== NativePromise.prototype.then && value.then !== Promise.prototype.then
  );
}

/** Unlike `Promise.resolve`, this calls a foreign `then` right now, so a lazy query starts in this scope. */
export function adopt<T>(thenable: PromiseLike<T>): Promise<T> {
  return thenable.then === NativePromise.prototype.then ? (thenable as Promise<T>) : adoptForeign(thenable);
}

function adoptForeign<T>(thenable: PromiseLike<T>): Promise<T> {
  return new NativePromise((resolve, reject) => void thenable.then(resolve, reject));
}

/** Returns `value`, or if it is a thenable, starts it and returns its promise. */
export function started(value: unknown): unknown {
  return isThenable(value) ? adopt(value) : value;
}

/** Calls `next` with `value`: at once, or when it fulfils if it is a thenable. */
export function andThen(value: unknown, next: (value: unknown) => unknown): unknown {
  return isThenable(value) ? adopt(value).then(next) : next(value);
}

/** Returns what `step` returns as a promise, and what it throws as a rejection. An async function would add ticks. */
export function promised<Input = void>(step: (input: Input) => unknown, input?: Input): Promise<unknown> {
  try {
    return asPromise(step(input as Input));
  } catch (error) {
    return NativePromise.reject(error);
  }
}

export function asPromise(value: unknown): Promise<unknown> {
  return value instanceof NativePromise ? value : NativePromise.resolve(value);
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
