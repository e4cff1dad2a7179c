import type { IsAsync, Substitute } from '../core/inference.js';
import { isClass } from '../core/kinds.js';
import { expected } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import type { Call } from '../core/protocol.js';
import { isDecoratorUse, layerDecorator, missingParentheses, SELECTION_OPTIONS } from './dialects.js';
import { checkFactory } from './layer.js';
import type { CallAt, DecoratorNeeding, Selection, SelectionAt, StoredDecorator } from './types.js';
import type { Contexts } from './with-context.js';

/**
 * What `defineDecorator` returns. Its factory takes a `Needed` and `Args`, and makes the context `Made`.
 *
 * @example
 * const limit: DefinedDecorator<Call, [ms: number], ReturnType<typeof deadline>> = defineDecorator(
 *   'limit',
 *   (_call, ms: number) => deadline(ms),
 * );
 */
export interface DefinedDecorator<Needed extends Call, Args extends unknown[], Made> {
  <T, C, D>(...args: ArgumentsAt<Args, CallAt<T, C, D>>): CheckedDecorator<T, C, D, Needed, Made>;
  /** The decorator for a class, with `only`, `except` or `inherited` before its own arguments. */
  onClass<T, C, D>(
    methods: SelectionAt<T, C>,
    ...args: ArgumentsAt<Args, CallAt<T, C, D>>
  ): CheckedDecorator<T, C, D, Needed, Made>;
}

type CheckedDecorator<T, C, D, Needed extends Call, Made> = DecoratorNeeding<
  T,
  C,
  D,
  Needed,
  IsAsync<Made>,
  Substitute<Made, undefined>,
  'This decorator can suppress errors: add undefined to the result type'
>;

/**
 * Types the arguments of a user's decorator at its place of use. A function that takes a `Call`, given as an
 * argument or as an option, gets the `Call` of the decorated method instead.
 */
type ArgumentsAt<Args extends unknown[], Actual> = { [I in keyof Args]: ArgumentAt<Args[I], Actual> };

// Whatever takes no `Call` is left as it is: mapping would lose overloads, type parameters and private members.
type ArgumentAt<Arg, Actual> =
  true extends TakesCall<Arg>
    ? FunctionAt<Arg, Actual>
    : Arg extends object
      ? true extends TakesCall<Arg[keyof Arg]>
        ? { [Name in keyof Arg]: FunctionAt<Arg[Name], Actual> }
        : Arg
      : Arg;

type FunctionAt<F, Actual> = F extends (...params: infer Params) => infer Result
  ? true extends TakesCall<F>
    ? (...params: { [I in keyof Params]: true extends IsCall<Params[I]> ? Actual : Params[I] }) => Result
    : F
  : F;

type TakesCall<F> = F extends (...params: infer Params) => unknown
  ? { [I in keyof Params]: IsCall<Params[I]> }[number]
  : false;

/** Not `Call | undefined`, which is what a manager's own `enter` takes, and not an unchecked type. */
type IsCall<Param> = 0 extends 1 & Param
  ? false
  : [Param] extends [never]
    ? false
    : [Param] extends [Call]
      ? true
      : false;

/**
 * Makes a decorator for methods and classes. For each call, `factory` gets the `Call` and the decorator's
 * arguments, and returns the context. `name` is for error messages.
 *
 * @example
 * const exclusive = defineDecorator('exclusive', ({ self }: Call<{ mutex: Mutex }>, timeoutMs?: number) =>
 *   self.mutex.hold({ timeoutMs }),
 * );
 *
 * class Printer {
 *   readonly mutex = new Mutex();
 *
 *   @exclusive(5000)
 *   async print(text: string): Promise<void> {}
 * }
 */
export function defineDecorator<
  Args extends unknown[],
  const Made extends Contexts,
  Self = unknown,
  MethodArgs extends readonly unknown[] = readonly unknown[],
>(
  name: string,
  factory: (call: Call<Self, MethodArgs>, ...args: Args) => Made,
): DefinedDecorator<Call<Self, MethodArgs>, Args, Made>;
export function defineDecorator(name: string, factory: (call: Call, ...args: unknown[]) => unknown): unknown {
  if (typeof name !== 'string' || name === '') throw expected('defineDecorator', 'a name first', name);
  checkFactory(`defineDecorator of @${name}`, factory);

  const decorator = (title: string, methods: Selection, args: unknown[]): StoredDecorator =>
    layerDecorator(title, methods, (where) => {
      checkOptions(where, methods, SELECTION_OPTIONS);
      return { factory: (call) => factory(call, ...args) };
    });

  const defined = (...args: unknown[]): StoredDecorator =>
    unlessBare(`@${name}`, args, decorator(`@${name}`, {}, args));
  const onClass = (...args: unknown[]): StoredDecorator =>
    unlessBare(`@${name}.onClass`, args, decorator(`@${name}.onClass`, args[0] as Selection, args.slice(1)));
  return Object.assign(Object.defineProperty(defined, 'name', { value: name }), { onClass });
}

/** Returns `decorator`, unless `args` show that it was used as `@name`, not `@name(…)`. */
function unlessBare(title: string, args: readonly unknown[], decorator: StoredDecorator): StoredDecorator {
  if (isDecoratorUse(args)) throw missingParentheses(title, args);
  if (args.length !== 1 || !isClass(args[0])) return decorator;
  // `@ignoring(NotFound)` looks just like a bare experimental decorator on a class. If it was one, this function
  // replaces the class, and so can report the mistake when it is constructed.
  return function (target, context, descriptor) {
    if (new.target as unknown) throw missingParentheses(title, args);
    return decorator(target, context, descriptor);
  };
}
