/** What the compiler can tell about a context from its type. */
import type { Runner } from './protocol.js';

export type Returns<R> = (...args: never[]) => R;

/** Blocks inference from this place. The built-in `NoInfer` would need TypeScript 5.4. */
export type NotInferred<X> = [X][X extends unknown ? 0 : never];

type Opened<Entry> = Entry extends Returns<infer Made> ? Made : Entry;
type Each<C> = C extends readonly (infer Entry)[] ? Opened<Entry> : C;

/** `0 extends 1 & X` holds only for an unchecked type, which says nothing either way. */
export type MayBePromise<X> = 0 extends 1 & X ? false : X extends PromiseLike<unknown> ? true : false;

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

/** What a call gives in place of its result, or `never` if `C` suppresses nothing. */
export type Substitute<C, Fallback> = true extends Suppresses<C> ? Fallback : never;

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

/** The result of a body that returns the promise `P`. One that only throws matches too, and is no promise. */
export type PromisedResult<C, P, Fallback> = [P] extends [never]
  ? PlainResult<C, never, Fallback>
  : Promise<(P extends PromiseLike<infer R> ? R : never) | Awaited<Substitute<C, Fallback>>>;
