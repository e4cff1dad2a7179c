/**
 * The type of a decorator that serves both dialects.
 *
 * `T`, `C` and `D` are the decorator's own three arguments: target, context or key, and descriptor. TypeScript
 * infers them backwards from the place of use, which is how a factory knows `self` and `args`.
 */
import type { IsAsync, MayBePromise, NotInferred, Returns, Substitute } from '../core/inference.js';
import type { Call } from '../core/protocol.js';

type InstanceOf<Class> = Class extends { prototype: infer Instance } ? Instance : unknown;

type SelfOf<T, C> = C extends { kind: 'class' }
  ? InstanceOf<T>
  : C extends { access: { get(object: infer Self): unknown } }
    ? Self
    : C extends string | symbol
      ? T
      : InstanceOf<T>;

type MethodOf<T, C, D> = C extends { kind: 'method' }
  ? T
  : D extends TypedPropertyDescriptor<infer Method>
    ? Method
    : unknown;

// Without `| object`, TypeScript 5.2 leaves these unresolved for a standard decorator's method that mentions `this`
// or a constrained type parameter.
type ArgsOf<Method> = Method extends ((...args: infer Args) => unknown) | object ? Args : unknown[];
type ResultOf<Method> = Method extends Returns<infer Result> | object ? Result : unknown;

// Only the place of use may decide `T`, `C` and `D`: an annotated factory must not.
type SelfAt<T, C> = SelfOf<NotInferred<T>, NotInferred<C>>;
type MethodAt<T, C, D> = MethodOf<NotInferred<T>, NotInferred<C>, NotInferred<D>>;

/** The `Call` of the decorated method. */
export type CallAt<T, C, D> = Call<SelfAt<T, C>, ArgsOf<MethodAt<T, C, D>>>;

/** What the decorated method returns, once awaited. */
export type ResultAt<T, C, D> = Awaited<ResultOf<MethodAt<T, C, D>>>;

/** What a fallback returns. The method's result is a hint only: it keeps `'off'` from widening to `string`. */
export type FallbackAt<T, C, D, F> = F | HintOf<ResultOf<MethodAt<T, C, D>>>;
type HintOf<Result> = unknown extends Result ? never : Awaited<Result>;

/** Which methods a decorator on a class applies to. */
export interface Selection<Name = PropertyKey> {
  /** On a class: decorate these methods and no others. */
  readonly only?: readonly Name[];
  /** On a class: leave these methods as they are. */
  readonly except?: readonly Name[];
  /** On a class: also decorate the methods that it inherits. The base class stays as it is. @default false */
  readonly inherited?: boolean;
}
export type SelectionAt<T, C> = Selection<keyof SelfAt<T, C>>;

// A refusal is a return type that no decorator may have, so that its text shows in the compiler's message.
//
// The checks look at the method only when the context calls for it, and compare `Returns<…>` rather than bare
// types: in `class Repo<X>` a test of a bare `X` stays unresolved, and would refuse every method that mentions it.

type AnyIterator = Iterator<unknown, unknown, never> | AsyncIterator<unknown, unknown, never>;
type CanWait = PromiseLike<unknown> | AsyncIterator<unknown, unknown, never>;

type CheckAsync<Method, Async, Next> = true extends Async
  ? Returns<ResultOf<Method>> extends Returns<CanWait>
    ? Next
    : unknown extends Method
      ? Next
      : true extends MayBePromise<ResultOf<Method>>
        ? Next
        : { error: 'This context is async: make the method async' }
  : Next;

type CheckSubstitute<Method, Given, Fix> = [Given] extends [never]
  ? undefined
  : Returns<ResultOf<Method>> extends Returns<AnyIterator>
    ? undefined
    : Returns<Promise<Awaited<Given>>> extends Returns<ResultOf<Method>>
      ? undefined
      : Returns<Given> extends Returns<ResultOf<Method>>
        ? undefined
        : { error: Fix };

interface WhenMethodReturns<Result, Verdict> {
  (method: Returns<Result>, context: { kind: 'method' }): Verdict;
  (target: object, name: string | symbol, descriptor: { value?: Returns<Result> }): Verdict;
}

/** It uses overloads, since a conditional type would stay unresolved. The first pair lets a method that only throws through. */
type NoObservable = WhenMethodReturns<never, undefined> &
  WhenMethodReturns<
    { subscribe: Returns<unknown>; pipe: Returns<unknown> },
    { error: 'This method returns an Observable: use @whileSubscribed' }
  >;

/**
 * A decorator kept in a variable or returned by a function. It fits any method or class, and checks none.
 *
 * @example
 * const slow = (ms: number): StoredDecorator => timed({ slowerThanMs: ms });
 */
export type StoredDecorator = (target: unknown, context?: unknown, descriptor?: unknown) => undefined;

/** `Given` is what the call may return in place of the method's result, and `Fix` what to do if it doesn't fit. */
export type Decorator<T, C, D, Async = false, Given = never, Fix = never> = unknown extends T
  ? StoredDecorator
  : NoObservable &
      ((target: T, context?: C, descriptor?: D) => CheckResult<MethodOf<T, C, D>, Async, Given, Fix>);

type CheckResult<Method, Async, Given, Fix> = CheckAsync<Method, Async, CheckSubstitute<Method, Given, Fix>>;

type CheckArgs<Method, Needed, Next> = readonly unknown[] extends Needed
  ? Next
  : Returns<ArgsOf<Method>> extends Returns<Needed>
    ? Next
    : { error: 'This decorator needs a method with other parameters'; needs: Needed };

/** It uses overloads, so that a member may have the class's type parameter. The last matches what isn't a `Self`. */
interface WhenSelfIs<T, C, D, Self, Verdict> {
  (method: unknown, context: { kind: 'method'; access: { get(object: Self): unknown } }): Verdict;
  (target: Self, name: string | symbol, descriptor: object): Verdict;
  (target: { prototype: Self }, context?: { kind: 'class' }): Verdict;
  (
    target: T,
    context?: C,
    descriptor?: D,
  ): { error: 'This decorator needs public members that the class lacks'; needs: Self };
}

/** A {@link Decorator} whose factory was written for the call `Needed`. */
export type DecoratorNeeding<T, C, D, Needed extends Call, Async, Given, Fix> = unknown extends T
  ? StoredDecorator
  : NoObservable &
      WhenSelfIs<
        T,
        C,
        D,
        Needed['self'],
        CheckArgs<MethodOf<T, C, D>, Needed['args'], CheckResult<MethodOf<T, C, D>, Async, Given, Fix>>
      >;

/** The decorator for the context, or list of contexts, `M`. */
export type DecoratorFor<T, C, D, M, Fallback = undefined> = Decorator<
  T,
  C,
  D,
  IsAsync<M>,
  Substitute<M, NotInferred<Fallback>>,
  'This manager can suppress errors: pass a fallback that fits the result, or type exit as `boolean | void`'
>;
