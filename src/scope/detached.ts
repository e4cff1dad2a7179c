import { checkType } from '../core/options.js';
import { resumerOf } from '../core/runner-body.js';
import { onlyMarkOf } from './callback-mark.js';
import { currentScope, runInScopeIfUsed } from './storage.js';

/**
 * Runs `fn` outside every enclosing variable, signal, lock and transaction. It is for background work that
 * the caller doesn't wait for.
 *
 * @example
 * declare function sendReceipt(): Promise<void>;
 * detached(sendReceipt).catch(console.error);
 */
export function detached<R>(fn: () => R): R {
  checkType('detached', 'its argument', fn, 'function');
  const detach = (): R => runInScopeIfUsed(onlyMarkOf(currentScope()), fn);
  const resume = resumerOf(fn);
  return resume ? resume(detach) : detach();
}
