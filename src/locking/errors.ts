import type { Failure } from '../core/protocol.js';
import { DeadlockError } from '../scope/wait-graph.js';
import { keyOf, lockName, type Subject } from './keys.js';

/**
 * The lock was taken, and the caller chose not to wait or the queue was full. The body didn't run.
 *
 * @example
 * const statusOf = (error: unknown) => (error instanceof LockBusyError ? 409 : 500);
 */
export class LockBusyError extends Error {
  override readonly name = 'LockBusyError';
  readonly code = 'ERR_LOCK_BUSY';
  /** There is none for a keyless lock, a `Mutex`, a `Semaphore` or a `ReadWriteLock`. */
  key: string | undefined;
  /** The holder, where it is known: `Class.method` in this process, or what the provider says of another. */
  heldBy: string | undefined;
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
  /** There is none for a keyless lock, a `Mutex`, a `Semaphore` or a `ReadWriteLock`. */
  key: string | undefined;
  /** The holder, where it is known: `Class.method` in this process, or what the provider says of another. */
  heldBy: string | undefined;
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
  key: string | undefined;
}

/**
 * The lease was lost, or `maxHoldMs` passed. The body ran, perhaps beside another holder, and its effects may stand.
 *
 * @example
 * const mustStop = currentSignal()?.reason instanceof LockLostError;
 */
export class LockLostError extends Error {
  override readonly name = 'LockLostError';
  readonly code = 'ERR_LOCK_LOST';
  /** There is none for a keyless lock. */
  key: string | undefined;
}

/** An error for a call whose body didn't run. */
export type Refusal = Error & { readonly code: string; key: string | undefined; heldBy?: string | undefined };

/** What a call couldn't get. */
export interface Wanted {
  /** Names the call. */
  readonly where: string;
  readonly title: string;
  readonly key?: string | undefined;
  readonly heldBy: string | undefined;
}

export function busyError({ where, title, key, heldBy }: Wanted, maxWaiters: number): Refusal {
  const queue = maxWaiters > 0 ? `, and its queue is full (maxWaiters: ${maxWaiters})` : '';
  return Object.assign(new LockBusyError(`${where}: ${title} is busy${queue}.`), { key, heldBy });
}

export function timeoutError({ where, title, key, heldBy }: Wanted, ms: number): Refusal {
  return Object.assign(new LockTimeoutError(`${where}: ${title} was still busy after ${ms} ms.`), {
    key,
    heldBy,
  });
}

export function unavailableError({ where, title, key }: Wanted, failure: Failure | undefined): Refusal {
  const message = `${where}: can't take ${title}, since its provider ${failure ? 'failed' : "doesn't answer"}.`;
  return Object.assign(new LockUnavailableError(message, failure && { cause: failure.error }), { key });
}

export function lostError(subject: Subject, when: string, options?: { cause: unknown }): Error {
  const message = `Lost ${lockName(subject)} ${when}. Another holder may have run meanwhile.`;
  return Object.assign(new LockLostError(message, options), { key: keyOf(subject) });
}

export function writeWhileReadingError(where: string, subject: Subject): Error {
  const message =
    `${where}: deadlock. This call needs ${lockName(subject)} for writing, while a call or transaction around it ` +
    `holds it for reading. Take it for writing from the start.`;
  return Object.assign(new DeadlockError(message), { key: keyOf(subject) });
}
