/** Runs after-commit and after-rollback hooks. Before-commit hooks are a part of `Transaction.prepare`. */
import { logRejection } from '../core/notify.js';
import { ignore } from '../core/thenable.js';
import { Cancellation, withCancellation } from '../scope/cancellation.js';
import { withAbandonment } from '../scope/callback-runs.js';
import { currentScope, lookUp, runInScope, runWithEntry, withEntry } from '../scope/storage.js';
import { withUnitsSuspended } from '../scope/unit-of-work.js';
import { currentContext, suspendedScope } from './context.js';
import { AfterCommitError } from './errors.js';
import type { Hook, Transaction } from './transaction.js';

/**
 * The hooks of a 'new' call run in its caller's transaction. If nobody awaited the call and that has ended, they
 * run outside.
 */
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

/** The hooks get a signal of their own: the abort that caused the rollback must not stop what cleans up after it. */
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

/** A savepoint's hooks may need the attempt's rows or connection, so only the attempt waits for them, at its end. */
export function startSavepointHooks({ root, afterRollback }: Transaction): void {
  const running = runWithEntry(root, true, () => runRollbackHooks(afterRollback.splice(0), root.database));
  root.savepointHooks = Promise.all([root.savepointHooks, running]);
}

/** Whether `scope` is that of an after-rollback hook of a savepoint in `root`. `root` can end without waiting for it. */
export function isSavepointHookIn(root: object, scope = currentScope()): boolean {
  return lookUp(root, scope) === true;
}
