import { callOrListOf } from '../core/engine.js';
import { checkOptional, checkOptions, checkType } from '../core/options.js';
import { RUN, type Runner } from '../core/protocol.js';
import { CallbackPass } from '../scope/callback-runs.js';
import { startStorage } from '../scope/storage.js';

/**
 * Runs the body and returns its result. The result is typed `never`, so that it fits whatever the library wants its
 * callback to return.
 */
type RunBody<Value> = (value?: Value) => never;

interface FromCallbackOptions {
  /** The callback repeats the body on purpose, so each run may commit the method's transaction. @default false */
  readonly repeats?: boolean;
}

/**
 * Turns a callback API into a context. What `use` returns is the call's result, and it may run the body
 * never, once or several times. Whoever starts the body, it sees the variables, signal, locks and transaction
 * of its own call. The runner is typed as async when `use` returns a promise of its own.
 *
 * @example
 * const retryOnce = fromCallback(async (body) => {
 *   try {
 *     return await body();
 *   } catch {
 *     return body();
 *   }
 * });
 * await within(retryOnce, () => fetch('http://localhost:3000/'));
 */
export function fromCallback<Value = unknown>(
  use: (body: RunBody<Value>) => never,
  options?: FromCallbackOptions,
): Runner<Value>;
export function fromCallback<Value = unknown>(
  use: (body: RunBody<Value>) => PromiseLike<unknown>,
  options?: FromCallbackOptions,
): Runner<Value, true>;
export function fromCallback<Value = unknown>(
  // eslint-disable-next-line @typescript-eslint/unified-signatures -- the order of the three decides the type
  use: (body: RunBody<Value>) => unknown,
  options?: FromCallbackOptions,
): Runner<Value>;
export function fromCallback(
  use: (body: RunBody<unknown>) => unknown,
  options: FromCallbackOptions = {},
): Runner<unknown, boolean> {
  checkType('fromCallback', 'its argument', use, 'function');
  checkOptions('fromCallback', options, ['repeats']);
  checkOptional('fromCallback', 'repeats', options.repeats, 'boolean');
  const { repeats = false } = options;
  startStorage();
  const runner: Runner = {
    [RUN]: (body, call) => new CallbackPass(body, call, callOrListOf(runner, call), repeats).start(use),
  };
  return runner;
}
