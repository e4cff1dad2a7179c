/**
 * Wrappers for generator methods. Being generators themselves, they enter at the first `next()`, and `yield*`
 * passes `throw()` and `return()` on. Only `finally` runs on an early `return()`, so the exit is there.
 * The `Call` gets a copy of the arguments, since a factory may sort them.
 */
import { HeldContexts } from '../core/held-contexts.js';
import type { Call } from '../core/protocol.js';
import { outcomeOf, type Outcome } from '../core/unwind.js';
import type { CallSite } from './call.js';
import type { Layer } from './layer.js';
import type { Method } from './metadata.js';

export function generatorWrapper(method: Method, site: CallSite, { factory, fallback }: Layer): Method {
  return function* (...args) {
    const call = site.callOf(this, args.slice());
    const held = new HeldContexts(call, 'generator');
    const outcome = outcomeOf(undefined);
    try {
      void held.enter(factory(call));
      const steps = stepsInside(held, () => method.apply(this, args)) as Iterator<unknown, unknown>;
      outcome.result = yield* { [Symbol.iterator]: () => steps };
    } catch (error) {
      outcome.failure = { error };
    } finally {
      void held.exit(outcome);
      conclude(outcome, call, fallback);
    }
    return outcome.result;
  };
}

export function asyncGeneratorWrapper(method: Method, site: CallSite, { factory, fallback }: Layer): Method {
  return async function* (...args) {
    const call = site.callOf(this, args.slice());
    const held = new HeldContexts(call, 'async generator');
    const outcome = outcomeOf(undefined);
    try {
      await held.enter(factory(call));
      const steps = stepsInside(held, () => method.apply(this, args)) as AsyncIterator<unknown, unknown>;
      outcome.result = yield* { [Symbol.asyncIterator]: () => steps };
    } catch (error) {
      outcome.failure = { error };
    } finally {
      await held.exit(outcome);
      conclude(outcome, call, fallback);
      await outcome.result;
    }
    return outcome.result;
  };
}

/** An iterator whose every step runs in the managers' `around`. The consumer runs between steps, outside it. */
function stepsInside({ around }: HeldContexts, start: () => unknown): unknown {
  const generator = around(start) as Generator<unknown, unknown>;
  return {
    next: (value: unknown) => around(() => generator.next(value)),
    throw: (error: unknown) => around(() => generator.throw(error)),
    return: (value: unknown) => around(() => generator.return(value)),
  };
}

function conclude(outcome: Outcome, call: Call, fallback: Layer['fallback']): void {
  if (outcome.failure) throw outcome.failure.error;
  if (outcome.suppressed) outcome.result = fallback?.(outcome.suppressed.error, call);
}
