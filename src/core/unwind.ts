/** To *unwind* is to run the exits that are due, innermost first. What an exit returns is its *verdict*. */
import { chain } from './error-chain.js';
import type { AsyncContextManager, Failure } from './protocol.js';
import { isThenable } from './thenable.js';

export type Exit = AsyncContextManager['exit'];

interface DueExit {
  readonly manager: unknown;
  readonly exit: Exit;
  readonly outer: DueExit | undefined;
}

/** The exits that are due, as a linked list: for a few entries that is cheaper than an array. */
export class Exits {
  innermost: DueExit | undefined;

  push(manager: { exit: Exit }, exit = manager.exit): this {
    this.innermost = { manager, exit, outer: this.innermost };
    return this;
  }
}

/** Moves all of `exits` to a new list. */
export function takeAll(exits: Exits): Exits {
  const taken = new Exits();
  taken.innermost = exits.innermost;
  exits.innermost = undefined;
  return taken;
}

/** A block's failure or result so far, as the next exit will see it. Unwinding changes it in place. */
export interface Outcome {
  failure: Failure | undefined;
  result: unknown;
  /** The latest failure that an exit suppressed. */
  suppressed: Failure | undefined;
}

export function outcomeOf(failure: Failure | undefined, result?: unknown): Outcome {
  return { failure, result, suppressed: undefined };
}

/** The key that {@link markUnwound} sets. It is registered, since the stack may come from another installed copy. */
const UNWOUND_TO: unique symbol = Symbol.for('context-decorators.unwoundTo');

interface Unwound extends Failure {
  readonly [UNWOUND_TO]?: Failure;
}

/** Runs and removes `exits`, last first. It returns a promise only if one of them does, and never throws. */
export function unwind(exits: Exits, outcome: Outcome): Promise<void> | undefined {
  const verdict = exitUntilAsync(exits, outcome);
  return verdict && unwindAsync(exits, outcome, verdict);
}

function exitUntilAsync(exits: Exits, outcome: Outcome): PromiseLike<unknown> | undefined {
  for (let entry = exits.innermost; entry; entry = exits.innermost) {
    exits.innermost = entry.outer;
    try {
      const verdict = entry.exit.call(entry.manager, outcome.failure, outcome.result);
      if (isThenable(verdict)) return verdict;
      applyVerdict(outcome, verdict);
    } catch (error) {
      replace(outcome, error);
    }
  }
  return undefined;
}

async function unwindAsync(exits: Exits, outcome: Outcome, first: PromiseLike<unknown>): Promise<void> {
  for (let verdict: typeof first | undefined = first; verdict; verdict = exitUntilAsync(exits, outcome)) {
    try {
      applyVerdict(outcome, await verdict);
    } catch (error) {
      replace(outcome, error);
    }
  }
}

function applyVerdict(outcome: Outcome, verdict: unknown): void {
  if (verdict === true && outcome.failure) {
    outcome.suppressed = outcome.failure;
    outcome.failure = undefined;
  }
}

/** Makes `error` the failure, with the one in flight chained behind it. */
export function replace(outcome: Outcome, error: unknown): void {
  const earlier: Unwound | undefined = outcome.failure;
  const ending = earlier?.[UNWOUND_TO];
  const isChained = !earlier || (ending && Object.is(ending.error, error));
  outcome.failure = { error: isChained ? error : chain(error, earlier.error) };
  outcome.result = undefined;
}

/**
 * Records that an exit stack was given `failure` and throws `ending`. The stack has chained its errors itself. Without
 * this mark, the block around it would attach `failure` to `ending` even if an entry had suppressed it.
 */
export function markUnwound(failure: Failure, ending: Failure): void {
  Reflect.defineProperty(failure, UNWOUND_TO, { value: ending, configurable: true });
}
