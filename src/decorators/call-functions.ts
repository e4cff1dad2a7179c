/**
 * Types the arguments of a user's decorator at its place of use. A function that takes a `Call`, given as an
 * argument or as an option, gets the `Call` of the decorated method instead.
 */
import type { Call } from '../core/protocol.js';

export type ArgumentsAt<Args extends unknown[], Actual> = { [I in keyof Args]: ArgumentAt<Args[I], Actual> };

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
