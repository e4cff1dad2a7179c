import type { Failure } from '../core/protocol.js';
import { lockName } from './keys.js';
import { maxWaitersOf, type WaitOptions } from './options.js';

/**
 * The lock was taken, and the caller chose not to wait or the queue was full. The body didn't run.
 *
 * @example
 * const statusOf = (error: unknown) => (error instanceof LockBusyError ? 409 : 500);
 */
export class LockBusyError extends Error {
  override readonly name = 'LockBusyError';
  readonly code = 'ERR_LOCK_BUSY';
}

/**
 * The lock stayed taken for `timeoutMs`. The body didn't run.
 *
 * @example
 * const statusOf = (error: unknown) => (error instanceof LockTimeoutError ? 409 : 500);
 */
export class LockTimeoutError extends Error {
  override readonly name = 'LockTimeoutError';
  readonly code = 'ERR_LOCK_TIMEOUT';
}

/**
 * The provider failed or didn't answer, so nobody knows whether the lock is free. The body didn't run.
 *
 * @example
 * const statusOf = (error: unknown) => (error instanceof LockUnavailableError ? 503 : 500);
 */
export class LockUnavailableError extends Error {
  override readonly name = 'LockUnavailableError';
  readonly code = 'ERR_LOCK_UNAVAILABLE';
}

/**
 * The lease was lost while it was held. The body ran, perhaps beside another holder, and its effects may stand.
 *
 * @example
 * const mustStop = currentSignal()?.reason instanceof LockLostError;
 */
export class LockLostError extends Error {
  override readonly name = 'LockLostError';
  readonly code = 'ERR_LOCK_LOST';
}

export { DeadlockError } from '../scope/wait-graph.js';

/** For a caller that may not wait behind `waiting` others. `lock` names the lock. */
export function refusalError(
  where: string,
  lock: string,
  options: WaitOptions<string>,
  waiting: number,
): Error {
  const maxWaiters = maxWaitersOf(options);
  if (waiting < maxWaiters) return timeoutError(where, lock, 0);
  const queue = maxWaiters > 0 ? `, and its queue is full (maxWaiters: ${maxWaiters})` : '';
  return new LockBusyError(`${where}: ${lock} is busy${queue}.`);
}

export function timeoutError(where: string, lock: string, ms: number): Error {
  return new LockTimeoutError(`${where}: ${lock} was still busy after ${ms} ms.`);
}

export function unavailableError(where: string, key: string, failure: Failure | undefined): Error {
  const message = `${where}: can't take ${lockName(key)}, since its provider`;
  return failure
    ? new LockUnavailableError(`${message} failed.`, { cause: failure.error })
    : new LockUnavailableError(`${message} doesn't answer.`);
}
