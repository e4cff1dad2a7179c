/// <reference lib="esnext.disposable" preserve="true" />
/**
 * The terms of the package. A *body* is the code to surround: a block, or one *call* of a method. A *context* is
 * anything that can surround a body. Most are *managers*, whose `enter` runs before the body and whose `exit` runs
 * after it. An `exit` that returns `true` *suppresses* the body's *failure*. A *runner* is the other kind of context:
 * it is handed the body as a callback. A *disposable* is treated as a manager.
 */

/**
 * What the body threw. It is boxed so that `throw undefined` is a failure too.
 *
 * @example
 * const exit = (failure?: Failure) => console.log(failure ? failure.error : 'ok');
 */
export interface Failure {
  readonly error: unknown;
}

/**
 * One call of a decorated method or a wrapped function.
 *
 * @example
 * const label = ({ className, name }: Call) => `${className}.${name}`;
 */
export interface Call<Self = unknown, Args extends readonly unknown[] = readonly unknown[]> {
  readonly self: Self;
  readonly args: Args;
  readonly name: string;
  /** The receiver's class at the time of the call. Empty under `wrap`. */
  readonly className: string;
}

/**
 * Sets something up before a body, and takes it down afterwards.
 *
 * @example
 * const group: ContextManager<void> = { enter: () => console.group(), exit: () => console.groupEnd() };
 */
export interface ContextManager<Value = unknown> {
  /** `call` is there under a decorator or `wrap`. If this throws, `exit` doesn't run. */
  enter(call?: Call): Value;
  /** Runs once, after the body has settled. Only the value `true` suppresses the failure. */
  exit(failure?: Failure, result?: unknown): boolean | void;
  /** Runs the body, and the managers inside this one, in an async-local scope. */
  around?<R>(body: () => R): R;
}

/**
 * A {@link ContextManager} whose `enter` or `exit` may return a promise.
 *
 * @example
 * const settle = () => new Promise<void>((resolve) => setTimeout(resolve, 100));
 * const paced: AsyncContextManager<void> = { enter() {}, exit: settle };
 */
export interface AsyncContextManager<Value = unknown> {
  enter(call?: Call): Value | PromiseLike<Value>;
  exit(failure?: Failure, result?: unknown): boolean | void | PromiseLike<boolean | void>;
  around?<R>(body: () => R): R;
}

/** The symbols here are registered, so that one installed copy of the package runs the runners of another. */
export const RUN: unique symbol = Symbol.for('context-decorators.run');
declare const TRAITS: unique symbol;

/**
 * A context that is handed the body, and may run it never, once or several times.
 *
 * @example
 * const twice: Runner = fromCallback((body) => [body(), body()]);
 */
export interface Runner<Value = unknown, Async extends boolean = false, Suppresses extends boolean = false> {
  readonly [RUN]: (
    body: (value: Value) => unknown,
    call: Call | undefined,
    onSuppress: (failure: Failure) => void,
  ) => unknown;
  /** For the compiler only. */
  readonly [TRAITS]?: { readonly async: Async; readonly suppresses: Suppresses };
}

type PresentContext = AsyncContextManager | Disposable | AsyncDisposable | Runner<unknown, boolean, boolean>;

/**
 * Whatever can surround a body: a manager, a disposable, a runner, or a promise of one of these.
 *
 * @example
 * declare const verbose: boolean;
 * const context: Context = verbose ? stopwatch() : nullContext();
 */
export type Context = PresentContext | PromiseLike<PresentContext>;

/**
 * Contexts to nest, outermost first. A function is called once those before it have entered.
 *
 * @example
 * const contexts: ContextList = [stopwatch(), () => new Mutex().hold()];
 */
export type ContextList = readonly (PresentContext | (() => Context))[];

export const RESUME: unique symbol = Symbol.for('context-decorators.resume');

/** Runs `step` in the scope of the call that a runner's body belongs to. */
export type Resume = <R>(step: () => R) => R;

/**
 * A queue may call `within(context, body)` from another call's scope. Given a runner's body, `within` goes back to
 * the right scope first, so that `context` opens there.
 */
export function resumerOf(body: unknown): Resume | undefined {
  return typeof body === 'function' ? (body as { [RESUME]?: Resume })[RESUME] : undefined;
}
