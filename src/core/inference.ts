/** What the compiler can tell about a context from its type. */
import type { Runner } from './protocol.js';

export type Returns<R> = (...args: never[]) => R;

/**
 * Blocks inference from this place, as `NoInfer` does since TypeScript 5.4. Pass it the type parameter itself:
 * around an object type it has no effect.
 */
export type NotInferred<X> = [X][X extends unknown ? 0 : never];

/** An unchecked type, such as that of `JSON.parse(…)`, matches every test and so says nothing either way. */
type IsUnchecked<X> = 0 extends 1 & X ? true : false;

type Checked<X> = true extends IsUnchecked<X> ? never : X;

type Opened<Entry> = Entry extends Returns<infer Made> ? Made : Entry;
type Each<C> =
  Checked<C> extends infer Known
    ? Known extends readonly (infer Entry)[]
      ? Checked<Opened<Entry>>
      : Known
    : never;

export type MayBePromise<X> =
  true extends IsUnchecked<X> ? false : X extends PromiseLike<unknown> ? true : false;

/** `true | undefined`, inferred for `if (failure) return true`, suppresses too: only `void` opts out. */
export type MayBeTrue<X> = void extends Awaited<X> ? false : true extends Awaited<X> ? true : false;

type OneIsAsync<C> = C extends { enter: Returns<infer Value>; exit: Returns<infer Verdict> }
  ? MayBePromise<Value> | MayBePromise<Verdict>
  : C extends Runner<unknown, infer Async, boolean>
    ? Async
    : C extends AsyncDisposable | PromiseLike<unknown>
      ? true
      : false;

type OneSuppresses<C> = C extends { exit: Returns<infer Verdict> }
  ? MayBeTrue<Verdict>
  : C extends Runner<unknown, boolean, infer Does>
    ? Does
    : false;

export type IsAsync<C> = true extends OneIsAsync<Each<C>> ? true : false;
export type Suppresses<C> = true extends OneSuppresses<Awaited<Each<Awaited<C>>>> ? true : false;

/**
 * What a call may return in place of its result. A fallback counts even if `C` shows no suppression, since a
 * generator manager's `catch` doesn't show.
 */
export type Substitute<C, Fallback> = true extends Suppresses<C> ? Fallback : Exclude<Fallback, undefined>;

export type ValueOf<C> = C extends { enter: Returns<infer Value>; exit: Returns<unknown> }
  ? Awaited<Value>
  : C extends Runner<infer Value, boolean, boolean>
    ? Value
    : C extends PromiseLike<infer Promised>
      ? ValueOf<Promised>
      : C;

/** The arguments of a body: one value, or one for each entry of a list. */
export type ValuesOf<C> = C extends readonly unknown[]
  ? { -readonly [I in keyof C]: ValueOf<Opened<C[I]>> }
  : [value: ValueOf<C>];

/** The result of a body that returns `R`, no promise, inside `C`. */
export type PlainResult<C, R, Fallback> =
  true extends IsAsync<C> ? Promise<Awaited<R | Substitute<C, Fallback>>> : R | Substitute<C, Fallback>;

/** The result of a body that returns the promise `P`. `never` and unchecked types pass for one, and aren't. */
export type PromisedResult<C, P, Fallback> = [Checked<P>] extends [never]
  ? PlainResult<C, P, Fallback>
  : Promise<(P extends PromiseLike<infer R> ? R : never) | Awaited<Substitute<C, Fallback>>>;
