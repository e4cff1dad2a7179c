/**
 * The engine: runs a body inside a context, as Python's `with` does.
 *
 * A function here gives a promise only when something that it called gave one. The common path, one manager
 * that enters at once, makes no closure, so whatever needs one has a function of its own.
 */
import { isManager, isPromised, isRunner, openersOf, toManager, type Opener } from './contexts.js';
import { isGenerator } from './kinds.js';
import { nameOf, returnedGenerator } from './misuse.js';
import { RUN, type AsyncContextManager, type Call, type Failure, type Runner } from './protocol.js';
import { adopt, andThen, isThenable, promised, READY, started } from './thenable.js';
import { outcomeOf, unwind, type Exit, type Outcome } from './unwind.js';

export interface Body {
  /** `value` is the context's value, or for a list an array of them. */
  (value: unknown, call: Call | undefined): unknown;
  /** It always gives a promise, and never throws. */
  isAsync?: boolean;
}

export type Fallback = (error: unknown, call: Call | undefined) => unknown;

/** Where a call that has a fallback learns of a suppression. */
interface Watch {
  suppressed?: Failure | undefined;
}

export function run(context: unknown, body: Body, call?: Call, watch?: Watch): unknown {
  if (!isManager(context)) return runOther(context, body, call, watch);
  const value = context.enter(call);
  return isThenable(value)
    ? runOnceEntered(context, value, body, call, watch)
    : runEntered(context, value, body, call, watch);
}

export function runWithFallback(
  context: unknown,
  body: Body,
  call: Call | undefined,
  fallback: Fallback,
): unknown {
  const watch: Watch = {};
  return andThen(run(context, body, call, watch), (result) =>
    // A runner outside the suppression may have given a result of its own.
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

function runOnceEntered(
  manager: AsyncContextManager,
  entering: PromiseLike<unknown>,
  body: Body,
  call?: Call,
  watch?: Watch,
): Promise<unknown> {
  if (entering !== READY)
    return adopt(entering).then((value) => runEntered(manager, value, body, call, watch));
  try {
    return Promise.resolve(runEntered(manager, undefined, body, call, watch));
  } catch (error) {
    return Promise.reject(error);
  }
}

function runEntered(
  manager: AsyncContextManager,
  value: unknown,
  body: Body,
  call?: Call,
  watch?: Watch,
): unknown {
  let result: unknown;
  try {
    result = manager.around ? runAround(manager, value, body, call) : body(value, call);
    if (isThenable(result)) return exitOnceSettled(manager, result, call, watch);
  } catch (error) {
    return finish([manager], outcomeOf({ error }), watch);
  }
  return exitWithResult(manager, result, call, watch);
}

function runAround(manager: AsyncContextManager, value: unknown, body: Body, call?: Call): unknown {
  return manager.around?.(() => started(body(value, call)));
}

function exitOnceSettled(
  manager: Exit,
  pending: PromiseLike<unknown>,
  call?: Call,
  watch?: Watch,
): Promise<unknown> {
  return adopt(pending).then(
    (result) => exitWithResult(manager, result, call, watch),
    (error: unknown) => finish([manager], outcomeOf({ error }), watch),
  );
}

function exitWithResult(manager: Exit, result: unknown, call?: Call, watch?: Watch): unknown {
  if (isGenerator(result)) return finish([manager], outcomeOfResult(result, call), watch);
  // With no failure there is nothing to suppress or chain, so this needs no unwinding.
  const verdict = manager.exit(undefined, result);
  return isThenable(verdict) ? giveAfter(verdict, result) : result;
}

function giveAfter(exiting: PromiseLike<unknown>, result: unknown): Promise<unknown> {
  return adopt(exiting).then(() => result);
}

// A list

/** Runs the contexts of `openers` as nested blocks. `values` holds those of the entries that have entered. */
export function runList(
  openers: readonly Opener[],
  values: unknown[],
  body: Body,
  call?: Call,
  watch?: Watch,
): unknown {
  const exits: Exit[] = [];
  let result: unknown;
  try {
    result = enterRest(exits, openers, values, body, call, watch);
    if (isThenable(result)) {
      return adopt(result).then(
        (settled) => finish(exits, outcomeOfResult(settled, call), watch),
        (error: unknown) => finish(exits, outcomeOf({ error }), watch),
      );
    }
  } catch (error) {
    return finish(exits, outcomeOf({ error }), watch);
  }
  return finish(exits, outcomeOfResult(result, call), watch);
}

/** Enters in a loop, so that a list may be of any length. Only a context that must enclose the rest recurses. */
function enterRest(
  exits: Exit[],
  openers: readonly Opener[],
  values: unknown[],
  body: Body,
  call?: Call,
  watch?: Watch,
): unknown {
  while (values.length < openers.length) {
    const context = openers[values.length](call);
    const manager = isManager(context) ? context : disposableIn(context, call);
    if (!manager || manager.around) return run(context, restOf(openers, values, body, watch), call, watch);
    const value = manager.enter(call);
    if (isThenable(value)) {
      return adopt(value).then((entered) => {
        exits.push(manager);
        values.push(entered);
        return enterRest(exits, openers, values, body, call, watch);
      });
    }
    exits.push(manager);
    values.push(value);
  }
  return body(values, call);
}

function disposableIn(context: unknown, call?: Call): AsyncContextManager | undefined {
  const encloses = Array.isArray(context) || isRunner(context) || isPromised(context);
  return encloses ? undefined : toManager(context, nameOf(call, 'within'));
}

function restOf(openers: readonly Opener[], values: unknown[], body: Body, watch?: Watch): Body {
  const position = values.length;
  const rest: Body = (value, call) => {
    // A runner may run the rest again, even at the same time, and each run has values of its own.
    const own = values.length === position ? values : values.slice(0, position);
    own.push(value);
    return own.length === openers.length ? body(own, call) : runList(openers, own, body, call, watch);
  };
  if (!body.isAsync) return rest;
  // What encloses an async body counts on a promise, as in `body().catch(…)`, even if an entry fails at once.
  const promising: Body = (value, call) => promised(rest, value, call);
  promising.isAsync = true;
  return promising;
}

// The end of a block

function outcomeOfResult(result: unknown, call?: Call): Outcome {
  return isGenerator(result) ? outcomeOf({ error: returnedGenerator(call) }) : outcomeOf(undefined, result);
}

function finish(exits: Exit[], outcome: Outcome, watch?: Watch): unknown {
  const unwinding = unwind(exits, outcome);
  return unwinding ? unwinding.then(() => conclude(outcome, watch)) : conclude(outcome, watch);
}

function conclude({ failure, result, suppressed }: Outcome, watch?: Watch): unknown {
  if (failure) throw failure.error;
  if (watch && suppressed) watch.suppressed = suppressed;
  return result;
}
