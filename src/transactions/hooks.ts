/** After-commit and after-rollback hooks. */
import { logRejection } from '../core/notify.js';
import { ignore } from '../core/thenable.js';
import { Cancellation, withCancellation } from '../scope/cancellation.js';
import { currentScope, runInScope, runWithEntry, withEntry } from '../scope/storage.js';
import { AfterCommitError } from './errors.js';

export type Hook = () => unknown;

/** @param context Gives the context for each hook, which may end while an earlier hook runs. */
export async function runCommitHooks(
  hooks: readonly Hook[],
  key: object,
  context: () => unknown,
  result: unknown,
): Promise<void> {
  const errors: unknown[] = [];
  for (const hook of hooks) {
    try {
      await runWithEntry(key, context(), async () => await hook());
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw new AfterCommitError(errors, result);
}

/** They get a signal of their own: the abort that caused the rollback must not stop what cleans up after it. */
export async function runRollbackHooks(hooks: readonly Hook[], key: object, context: unknown): Promise<void> {
  const scope = withEntry(key, context, withCancellation(new Cancellation(), currentScope()));
  for (const hook of hooks) {
    const running = runInScope(scope, async () => await hook());
    logRejection('An after-rollback hook', running);
    await running.catch(ignore);
  }
}
