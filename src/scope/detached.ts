import { checkType } from '../core/options.js';
import { resumerOf } from '../core/protocol.js';
import { adopt, mayBeLazy } from '../core/thenable.js';
import { detachedScope } from './callback-runs.js';
import { currentScope, runInScopeIfSupported } from './storage.js';

/**
 * Runs `fn` outside every enclosing variable, signal, lock and transaction. It is for background work, and for a write
 * that must outlive a rollback. If `fn` returns a lazy query, that runs outside too, and the result is a promise.
 *
 * @example
 * declare function sendReceipt(): Promise<void>;
 * detached(sendReceipt).catch(console.error);
 */
export function detached<P extends PromiseLike<unknown>>(
  fn: () => P,
): P extends PromiseLike<infer R> ? Promise<R> : never;
export function detached<R>(fn: () => R): R;
export function detached(fn: () => unknown): unknown {
  checkType('detached', 'its argument', fn, 'function');
  const detach = (): unknown => runInScopeIfSupported(detachedScope(currentScope()), () => start(fn()));
  const resume = resumerOf(fn);
  return resume ? resume(detach) : detach();
}

function start(result: unknown): unknown {
  return mayBeLazy(result) ? adopt(result) : result;
}
