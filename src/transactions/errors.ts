import { pointAtCaller } from '../core/stack.js';

/**
 * The body returned, but its transaction or savepoint could not be kept. `cause` says why, where that is known.
 *
 * @example
 * const nothingWasWritten = (error: unknown) => error instanceof TransactionRolledBackError;
 */
export class TransactionRolledBackError extends Error {
  override readonly name = 'TransactionRolledBackError';
  readonly code = 'ERR_TRANSACTION_ROLLED_BACK';
}

/**
 * Work that nobody awaited tried to use a transaction after its end.
 *
 * @example
 * const cameTooLate = (error: unknown) => error instanceof TransactionEndedError;
 */
export class TransactionEndedError extends Error {
  override readonly name = 'TransactionEndedError';
  readonly code = 'ERR_TRANSACTION_ENDED';
}

/**
 * No connection could be had for the transaction. The body didn't run.
 *
 * @example
 * const statusOf = (error: unknown) => (error instanceof PoolExhaustedError ? 503 : 500);
 */
export class PoolExhaustedError extends Error {
  override readonly name = 'PoolExhaustedError';
  readonly code = 'ERR_POOL_EXHAUSTED';
}

/**
 * The connection broke during COMMIT, so the transaction may or may not have committed.
 *
 * @example
 * const mustLookItUp = (error: unknown) => error instanceof CommitUnknownError;
 */
export class CommitUnknownError extends Error {
  override readonly name = 'CommitUnknownError';
  readonly code = 'ERR_COMMIT_UNKNOWN';
}

/**
 * The transaction did commit, and every after-commit hook ran, but some of them failed.
 *
 * @example
 * const resultOf = (error: unknown) => (error instanceof AfterCommitError ? error.result : undefined);
 */
export class AfterCommitError extends Error {
  override readonly name = 'AfterCommitError';
  readonly code = 'ERR_AFTER_COMMIT';

  /**
   * @param errors What the hooks threw. The first is also the `cause`.
   * @param result What the call would have returned.
   */
  constructor(
    readonly errors: readonly unknown[],
    readonly result: unknown,
  ) {
    super(`The transaction committed, but ${errors.length} of its after-commit hooks failed.`, {
      cause: errors[0],
    });
  }
}

export function rolledBack(why: string, reason?: { readonly error: unknown }): TransactionRolledBackError {
  return new TransactionRolledBackError(
    `The transaction was rolled back: ${why}.`,
    reason && { cause: reason.error },
  );
}

export function endedError(): TransactionEndedError {
  const fix = 'Await it inside the transaction, or start it with detached() to run it outside.';
  return pointAtCaller(new TransactionEndedError(`This work outlived its transaction. ${fix}`));
}

export function refusedStatementError(keyword: string): TypeError {
  const why = `${keyword} can't be sent through a transaction's handle, since it would begin or end a transaction.`;
  const fix = `To nest, use db.transaction({ propagation: 'savepoint' }); to roll back, throw.`;
  return pointAtCaller(new TypeError(`${why} ${fix}`));
}
