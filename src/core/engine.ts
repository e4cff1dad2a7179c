/**
 * The engine: runs a body inside a context, as Python's `with` does.
 *
 * A function here returns a promise only when something that it called did. Two habits keep it fast: the
 * common path makes no closure, so whatever needs one has a function of its own; and `enter` and `exit` are
 * looked up once, since with many kinds of manager those lookups are most of the cost.
 */
import {
  isManager,
  isPromised,
  isRunner,
  openersOf,
  toManager,
  type Manager,
  type Opener,
} from './contexts.js';
import { isGenerator } from './kinds.js';
import { nameOf, returnedGenerator } from './misuse.js';
import { RUN, type Call, type Failure, type Runner } from './protocol.js';
import { adopt, andThen, isThenable, promised, READY, started } from './thenable.js';
import { Exits, outcomeOf, unwind, type Exit, type Outcome } from './unwind.js';

export interface Body {
  /** `value` is the context's value, or for a list an array of them. */
  (value: unknown, call: Call | undefined): unknown;
  /** It always returns a promise, and never throws. */
  isAsync?: boolean;
}

export function asyncBody(body: Body): Body {
  body.isAsync = true;
  return body;
}

export type Fallback = (error: unknown, call: Call | undefined) => unknown;

/** A call that has a fallback passes this along, and the engine records in it the failure that was suppressed. */
interface Watch {
  suppressed?: Failure | undefined;
}

export function run(context: unknown, body: Body, call?: Call, watch?: Watch): unknown {
  const { enter, exit } = (context ?? {}) as Partial<Manager>;
  if (typeof enter !== 'function' || typeof exit !== 'function') return runOther(context, body, call, watch);
  return runAfterEnter(context as Manager, exit, enter.call(context, call), body, call, watch);
}

export function runWithFallback(
  context: unknown,
  body: Body,
  call: Call | undefined,
  fallback: Fallback,
): unknown {
  const watch: Watch = {};
  return andThen(run(context, body, call, watch), (result) =>
    // A runner outside the suppression may have returned a result of its own.
    watch.suppressed && result === undefined ? fallback(watch.suppressed.error, call) : result,
  );
}

function runOther(context: unknown, body: Body, call?: Call, watch?: Watch): unknown {
  if (Array.isArray(context)) return runList(openersOf(context, call), [], body, call, watch);
  if (isRunner(context)) return runRunner(context, body, call, watch);
  if (isPromised(context)) return adopt(context).then((present) => run(present, body, call, watch));
  return run(toManager(context, nameOf(call, 'within')), body, call, watch);
}

function runRunner(runner: Runner, body: Body, call?: Call, watch: Watch = {}): unknown {
  const attempt = (value: unknown): unknown => {
    watch.suppressed = undefined;
    return andThen(body(value, call), (result) => conclude(outcomeOfResult(result, call)));
  };
  return started(runner[RUN](attempt, call, (failure) => (watch.suppressed = failure)));
}

// One manager

/** Goes on from the `value` that the manager's `enter` returned. */
export function runAfterEnter(
  manager: Manager,
  exit: Exit,
  value: unknown,
  body: Body,
  call?: Call,
  watch?: Watch,
): unknown {
  return isThenable(value)
    ? runOnceEntered(manager, exit, value, body, call, watch)
    : runEntered(manager, exit, value, body, call, watch);
}

function runOnceEntered(
  manager: Manager,
  exit: Exit,
  entering: PromiseLike<unknown>,
  body: Body,
  call?: Call,
  watch?: Watch,
): Promise<unknown> {
  const proceed = (value: unknown): unknown => runEntered(manager, exit, value, body, call, watch);
  return entering === READY ? promised(proceed) : adopt(entering).then(proceed);
}

function runEntered(
  manager: Manager,
  exit: Exit,
  value: unknown,
  body: Body,
  call?: Call,
  watch?: Watch,
): unknown {
  let result: unknown;
  try {
    result = manager.around ? runAround(manager, value, body, call) : body(value, call);
    if (isThenable(result)) return exitOnceSettled(manager, exit, result, call, watch);
  } catch (error) {
    return exitWithError(manager, exit, error, watch);
  }
  return exitWithResult(manager, exit, result, call, watch);
}

function runAround(manager: Manager, value: unknown, body: Body, call?: Call): unknown {
  return manager.around?.(() => started(body(value, call)));
}

export function exitOnceSettled(
  manager: Manager,
  exit: Exit,
  pending: PromiseLike<unknown>,
  call?: Call,
  watch?: Watch,
): Promise<unknown> {
  return adopt(pending).then(
    (result) => exitWithResult(manager, exit, result, call, watch),
    (error: unknown) => exitWithError(manager, exit, error, watch),
  );
}

export function exitWithError(manager: Manager, exit: Exit, error: unknown, watch?: Watch): unknown {
  return exitAllWithError(new Exits().push(manager, exit), error, watch);
}

export function exitWithResult(
  manager: Manager,
  exit: Exit,
  result: unknown,
  call?: Call,
  watch?: Watch,
): unknown {
  if (isGenerator(result)) return exitWithError(manager, exit, returnedGenerator(result, call), watch);
  // With no failure there is nothing to suppress or chain, so this needs no unwinding.
  const verdict = exit.call(manager, undefined, result);
  return isThenable(verdict) ? returnAfter(verdict, result) : result;
}

function returnAfter(exiting: PromiseLike<unknown>, result: unknown): Promise<unknown> {
  return adopt(exiting).then(() => result);
}

// A list

/** Set while a list enters a context that encloses the rest of it: that context, and the list. */
let entering: readonly [context: object, list: object] | undefined;

/** Returns what identifies the block of `context`: the call, or in `within` the list. Call it while entering. */
export function callOrListOf(context: object, call: Call | undefined): object | undefined {
  return call ?? (entering?.[0] === context ? entering[1] : undefined);
}

/** A context that wraps another calls this before it enters that one, so that `callOrListOf` finds the list for it. */
export function passList(wrapper: object, wrapped: object): void {
  if (entering?.[0] === wrapper) entering = [wrapped, entering[1]];
}

/** Runs the contexts of `openers` as nested blocks. `values` has the value of each one that has entered. */
function runList(
  openers: readonly Opener[],
  values: unknown[],
  body: Body,
  call?: Call,
  watch?: Watch,
): unknown {
  const exits = new Exits();

  /** Enters in a loop, so that a list may be long. Only a context that must enclose the rest recurses. */
  function enterRest(): unknown {
    while (values.length < openers.length) {
      const context = openers[values.length](call);
      if (Array.isArray(context) || isRunner(context) || isPromised(context)) return encloseRest(context);
      const manager = isManager(context) ? context : toManager(context, nameOf(call, 'within'));
      if (manager.around) return encloseRest(manager);
      const { exit } = manager;
      const add = (value: unknown): void => {
        exits.push(manager, exit);
        values.push(value);
      };
      const entered = manager.enter(call);
      // With an async body the call returns a promise in any case.
      const value = entered === READY && body.isAsync ? undefined : entered;
      if (isThenable(value)) return adopt(value).then((present) => (add(present), enterRest()));
      add(value);
    }
    return body(values, call);
  }

  function encloseRest(context: object): unknown {
    if (isPromised(context)) return adopt(context).then((present) => encloseRest(present as object));
    const position = values.length;
    const rest = (value: unknown): unknown => {
      // A runner may run the rest again, even at the same time, and each run has values of its own.
      const own = values.length > position ? values.slice(0, position) : values;
      return own.push(value) === openers.length ? body(own, call) : runList(openers, own, body, call, watch);
    };
    entering = [context, openers];
    try {
      // A runner may write `body().catch(…)`, so an async body must reject, not throw, if a later entry fails at once.
      return run(context, body.isAsync ? asyncBody((value) => promised(rest, value)) : rest, call, watch);
    } finally {
      entering = undefined;
    }
  }

  let result: unknown;
  try {
    result = enterRest();
    if (isThenable(result)) return exitAllOnceSettled(exits, result, call, watch);
  } catch (error) {
    return exitAllWithError(exits, error, watch);
  }
  return finish(exits, outcomeOfResult(result, call), watch);
}

// The end of a block

export function exitAllOnceSettled(
  exits: Exits,
  pending: PromiseLike<unknown>,
  call?: Call,
  watch?: Watch,
): Promise<unknown> {
  return adopt(pending).then(
    (result) => finish(exits, outcomeOfResult(result, call), watch),
    (error: unknown) => exitAllWithError(exits, error, watch),
  );
}

export function exitAllWithError(exits: Exits, error: unknown, watch?: Watch): unknown {
  return finish(exits, outcomeOf({ error }), watch);
}

function outcomeOfResult(result: unknown, call?: Call): Outcome {
  return isGenerator(result)
    ? outcomeOf({ error: returnedGenerator(result, call) })
    : outcomeOf(undefined, result);
}

function finish(exits: Exits, outcome: Outcome, watch?: Watch): unknown {
  const unwinding = unwind(exits, outcome);
  return unwinding ? concludeAfter(unwinding, outcome, watch) : conclude(outcome, watch);
}

function concludeAfter(unwinding: Promise<void>, outcome: Outcome, watch?: Watch): Promise<unknown> {
  return unwinding.then(() => conclude(outcome, watch));
}

function conclude({ failure, result, suppressed }: Outcome, watch?: Watch): unknown {
  if (failure) throw failure.error;
  if (watch && suppressed) watch.suppressed = suppressed;
  return result;
}
