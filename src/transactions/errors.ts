import { pointAtCaller } from '../core/stack.js';
import { isObject } from '../core/thenable.js';
import { ROLLED_BACK } from '../scope/unit-of-work.js';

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

/** Errors are told apart by their codes, since one may come from another installed copy. */
export function codeOf(error: unknown): unknown {
  return isObject(error) ? error.code : undefined;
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

export function staleReadError(lock: string): TypeError {
  const why = `This read is under ${lock}, which was taken after the transaction's snapshot, so it could miss what the last holder wrote.`;
  const fix = `Put @locked above the outermost @transactional, or in SQL read with FOR UPDATE or use isolation: 'read committed'.`;
  return pointAtCaller(new TypeError(`${why} ${fix}`));
}

const COMMITTED_OR_UNKNOWN: unknown[] = ['ERR_AFTER_COMMIT', 'ERR_ALREADY_COMMITTED', 'ERR_COMMIT_UNKNOWN'];

/** The properties in which an error keeps another. The last two are those of TypeORM and Sequelize. */
const LINKS = ['cause', 'error', 'suppressed', 'driverError', 'original'];

/** A getter may return a new error each time, which makes the chain endless. */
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
    const { code, errors } = each;
    if (COMMITTED_OR_UNKNOWN.includes(code) || found.size > MAX_ERRORS) return true;
    if (code === 'ERR_LOCK_LOST' && each[ROLLED_BACK] !== true) return true;
    for (const link of LINKS) found.add(each[link]);
    if (Array.isArray(errors)) for (const member of errors) found.add(member);
  }
  return false;
}

// Reading the errors of libraries and servers

/** Libraries wrap the server's error a level or two deep. The bound also ends a cycle. */
const MAX_CAUSES = 16;

/** Returns `error` and each of its causes. Some libraries keep the server's error under a name of their own. */
export function causesOf(error: unknown): Record<PropertyKey, unknown>[] {
  const causes: Record<PropertyKey, unknown>[] = [];
  while (isObject(error) && causes.length < MAX_CAUSES) {
    causes.push(error);
    error = error.driverError ?? error.original ?? error.cause;
  }
  return causes;
}

export function hasCode(error: unknown, ...codes: readonly unknown[]): boolean {
  return causesOf(error).some(({ code }) => codes.includes(code));
}

/** How pg, mysql2, Knex, Prisma, Sequelize and MongoDB say that their pool had no connection in time. */
const POOL_TIMEOUTS = [
  ...['timeout exceeded when trying to connect', 'Connection terminated due to connection timeout'],
  ...['Queue limit reached', 'No connections available', 'Knex: Timeout acquiring a connection'],
  ...['P2024', 'SequelizeConnectionAcquireTimeoutError', 'MongoWaitQueueTimeoutError'],
];

export function isPoolTimeout(error: unknown): boolean {
  const texts = causesOf(error).flatMap(({ message, code, name }) => [message, code, name]);
  return texts.some(
    (text) => typeof text === 'string' && POOL_TIMEOUTS.some((start) => text.startsWith(start)),
  );
}
