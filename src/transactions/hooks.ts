/** After-commit and after-rollback hooks. */
import { logRejection } from '../core/notify.js';
import { ignore } from '../core/thenable.js';
import { Cancellation, withCancellation } from '../scope/cancellation.js';
import { withAbandonment } from '../scope/left-behind.js';
import { currentScope, runInScope, withEntry } from '../scope/storage.js';
import { withUnitsSuspended } from '../scope/unit-of-work.js';
import { currentContext, suspendedScope } from './context.js';
import { AfterCommitError } from './errors.js';
import type { Hook } from './transaction.js';

/** They run where the caller is, or outside if that transaction has ended, as it may for a call that nobody awaits. */
export async function runCommitHooks(hooks: readonly Hook[], key: object, result: unknown): Promise<void> {
  const errors: unknown[] = [];
  for (const hook of hooks) {
    const isLate = currentContext(key)?.transaction.isActive === false;
    try {
      await runInScope(
        isLate ? suspendedScope(key, currentScope()) : currentScope(),
        async () => await hook(),
      );
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw new AfterCommitError(errors, result);
}

/** They get a signal of their own: the abort that caused the rollback must not stop what cleans up after it. */
export async function runRollbackHooks(hooks: readonly Hook[], key: object): Promise<void> {
  const unaborted = new Cancellation();
  const shielded = withAbandonment(unaborted, withCancellation(unaborted, currentScope()));
  const scope = withEntry(key, undefined, withUnitsSuspended(key, shielded));
  for (const hook of hooks) {
    const running = runInScope(scope, async () => await hook());
    logRejection('An after-rollback hook', running);
    await running.catch(ignore);
  }
}
