import { chain } from '../core/error-chain.js';
import type { MayBePromise, MayBeTrue } from '../core/inference.js';
import { checkOptional, checkOptions } from '../core/options.js';
import { RUN, type Failure, type Runner } from '../core/protocol.js';
import { isAsyncFunction } from '../core/kinds.js';
import { drive, READY, type Steps } from '../core/thenable.js';
import { contextFactory, type ContextFactory } from '../decorators/context-factory.js';

type Phase = 'head' | 'body' | 'tail';

interface Hooks<Made, HeadArgs extends unknown[], TailArgs extends unknown[], Head, Tail, Verdict> {
  /** Returns the object that is `this` in the other hooks, and the body's value. The default is a new `{}`. */
  readonly state?: () => Made;
  /** Runs before the body. If it fails, the body doesn't run. */
  readonly head?: (this: Awaited<Made>, ...args: HeadArgs) => Head;
  /** Runs last, also after a failure. */
  readonly tail?: (this: Awaited<Made>, ...args: TailArgs) => Tail;
  /** Runs when a phase fails. Returning `true` suppresses the error. If it throws, nothing further runs. */
  readonly error?: (
    this: Awaited<Made>,
    error: unknown,
    details: { readonly phase: Phase; readonly result: unknown },
  ) => Verdict;
}

/** `head` and `tail` get the same arguments, and either may leave out those that it doesn't need. */
type ArgsForBoth<A extends unknown[], B extends unknown[]> = A extends []
  ? B
  : Takes<B> extends Takes<A>
    ? A
    : Takes<A> extends Takes<B>
      ? B
      : never;
type Takes<Args extends unknown[]> = (...args: Args) => void;

type AnyHooks = Hooks<unknown, unknown[], unknown[], unknown, unknown, unknown>;

const HOOK_NAMES = ['state', 'head', 'tail', 'error'] as const;

/**
 * Makes a factory of runners from functions that run before the body, after it, and when anything fails. The
 * factory's arguments go to `head` and `tail`. Any hook may be async.
 *
 * @example
 * const logged = hooks({
 *   state: () => ({ startedAt: Date.now() }),
 *   tail(label: string) {
 *     console.log(label, Date.now() - this.startedAt);
 *   },
 * });
 * within(logged('import'), () => console.log('working'));
 */
export function hooks<
  Made = Record<string, unknown>,
  HeadArgs extends unknown[] = [],
  TailArgs extends unknown[] = [],
  Head = void,
  Tail = void,
  Verdict = void,
>(
  definition: Hooks<Made, HeadArgs, TailArgs, Head, Tail, Verdict>,
): ContextFactory<
  ArgsForBoth<HeadArgs, TailArgs>,
  Runner<
    Awaited<Made>,
    true extends MayBePromise<Made> | MayBePromise<Head> | MayBePromise<Tail> | MayBePromise<Verdict>
      ? true
      : false,
    MayBeTrue<Verdict>
  >
>;
export function hooks(definition: AnyHooks): unknown {
  checkOptions('hooks', definition, HOOK_NAMES);
  for (const name of HOOK_NAMES) checkOptional('hooks', name, definition[name], 'function');
  return contextFactory('hooks(…)', (...args): Runner => ({
    [RUN]: (body, _call, onSuppress) => drive(phases(definition, args, body, onSuppress)),
  }));
}

/** Runs the head, the body and the tail. Each `yield` awaits its value only if that is a promise. */
function* phases(
  { state: makeState, head, tail, error: onError }: AnyHooks,
  args: unknown[],
  body: (state: unknown) => unknown,
  onSuppress: (failure: Failure) => void,
): Steps<unknown> {
  const state = makeState ? yield makeState() : {};
  const outcome: { result?: unknown; failure?: Failure; suppressed?: Failure } = {};

  /** Runs one phase, and returns whether it succeeded. */
  function* attempt(phase: Phase, step: () => unknown): Steps<boolean> {
    try {
      const result = yield step();
      if (phase === 'body') outcome.result = result;
      return true;
    } catch (thrown) {
      const error = outcome.failure ? chain(thrown, outcome.failure.error) : thrown;
      try {
        const verdict = yield onError?.call(state, error, { phase, result: outcome.result });
        // The two are kept apart, so that suppressing the tail's error doesn't suppress an earlier one too.
        outcome[verdict === true ? 'suppressed' : 'failure'] = { error };
        return false;
      } catch (later) {
        throw chain(later, error);
      }
    }
  }

  if (yield* attempt('head', () => head?.apply(state, args))) yield* attempt('body', () => body(state));
  yield* attempt('tail', () => tail?.apply(state, args));
  // An async `error` hook types the runner as async, so it must return a promise even when nothing failed.
  if (isAsyncFunction(onError)) yield READY;

  if (outcome.failure) throw outcome.failure.error;
  if (!outcome.suppressed) return outcome.result;
  onSuppress(outcome.suppressed);
  return undefined;
}
