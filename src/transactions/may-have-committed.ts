import { isObject } from '../core/thenable.js';

/** On a `LockLostError`: whether every transaction that the loss reached has rolled back. All copies read it. */
const ROLLED_BACK = Symbol.for('context-decorators.rolled-back');

/** Ends the walk of a chain that getters make up as it goes. */
const MAX_ERRORS = 100_000;

/**
 * Whether the call that threw `error` may have committed, so that running it again could commit twice. It is true
 * for `AfterCommitError`, `CommitUnknownError` and a `LockLostError` that isn't known to have rolled its
 * transaction back, also as a `cause` or in an `AggregateError`.
 *
 * @example
 * const shouldRetry = (error: unknown) => !mayHaveCommitted(error);
 */
export function mayHaveCommitted(error: unknown): boolean {
  // A Set visits what is added while it is being iterated, and each member once.
  const found = new Set([error]);
  for (const each of found) {
    if (!isObject(each)) continue;
    // By code, since the error may come from another installed copy.
    const { code, errors } = each;
    if (code === 'ERR_AFTER_COMMIT' || code === 'ERR_COMMIT_UNKNOWN' || found.size > MAX_ERRORS) return true;
    if (code === 'ERR_LOCK_LOST' && each[ROLLED_BACK] !== true) return true;
    found.add(each.cause).add(each.error).add(each.suppressed);
    if (Array.isArray(errors)) for (const member of errors) found.add(member);
  }
  return false;
}

/** Records how a transaction ended that `reason` had aborted. One that may have committed outweighs all others. */
export function noteAbortOutcome(reason: unknown, hasRolledBack: boolean): void {
  if (!isObject(reason) || reason.code !== 'ERR_LOCK_LOST' || reason[ROLLED_BACK] === false) return;
  Reflect.defineProperty(reason, ROLLED_BACK, { value: hasRolledBack, configurable: true });
}
