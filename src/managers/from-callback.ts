import { checkType } from '../core/options.js';
import { RUN, type Runner } from '../core/protocol.js';
import { CallbackRun } from '../scope/callback-run.js';

/**
 * Runs the body and gives its result. That is typed `never` so that it fits whatever the library wants its
 * callback to return.
 */
type RunBody<Value> = (value?: Value) => never;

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
export function fromCallback<Value = unknown>(use: (body: RunBody<Value>) => never): Runner<Value>;
export function fromCallback<Value = unknown>(
  use: (body: RunBody<Value>) => PromiseLike<unknown>,
): Runner<Value, true>;
// eslint-disable-next-line @typescript-eslint/unified-signatures -- the order of the three decides the type
export function fromCallback<Value = unknown>(use: (body: RunBody<Value>) => unknown): Runner<Value>;
export function fromCallback(use: (body: RunBody<unknown>) => unknown): Runner<unknown, boolean> {
  checkType('fromCallback', 'its argument', use, 'function');
  return { [RUN]: (body, call) => new CallbackRun(body, call).start(use) };
}
