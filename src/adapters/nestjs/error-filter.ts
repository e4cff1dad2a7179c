/** Answers the package's errors over HTTP and GraphQL. */
import { STATUS_CODES } from 'node:http';
import { Catch, HttpException, type ArgumentsHost, type ExceptionFilter } from '@nestjs/common';
import { BaseExceptionFilter, type HttpAdapterHost } from '@nestjs/core';
import { causesOf, isPoolTimeout, mayHaveCommitted } from '../../transactions/errors.js';
import { exchangeOf } from './http.js';
import { logger, oneLine } from './log.js';

const STATUSES = new Map<unknown, readonly [name: string, status: number]>([
  ['ERR_LOCK_BUSY', ['LockBusyError', 409]],
  ['ERR_LOCK_TIMEOUT', ['LockTimeoutError', 409]],
  ['ERR_DEADLOCK', ['DeadlockError', 409]],
  ['ERR_IDEMPOTENCY_BUSY', ['IdempotencyBusyError', 409]],
  ['ERR_IDEMPOTENCY_MISMATCH', ['IdempotencyMismatchError', 422]],
  ['ERR_LOCK_UNAVAILABLE', ['LockUnavailableError', 503]],
  ['ERR_LOCK_LOST', ['LockLostError', 503]],
  ['ERR_POOL_EXHAUSTED', ['PoolExhaustedError', 503]],
  ['ERR_DEADLINE', ['DeadlineError', 504]],
  // Nobody reads this answer, but access logs do, and 499 is what nginx writes there.
  ['ERR_CLIENT_DISCONNECTED', ['AbortError', 499]],
  // Nest would answer these with 500 too, but over GraphQL it would send their message.
  ['ERR_COMMIT_UNKNOWN', ['CommitUnknownError', 500]],
  ['ERR_ALREADY_COMMITTED', ['AlreadyCommittedError', 500]],
  ['ERR_AFTER_COMMIT', ['AfterCommitError', 500]],
  ['ERR_TRANSACTION_ROLLED_BACK', ['TransactionRolledBackError', 500]],
  ['ERR_TRANSACTION_ENDED', ['TransactionEndedError', 500]],
  ['ERR_CONTEXT', ['ContextError', 500]],
]);

/**
 * Returns the status for the outermost of our errors among `error` and its causes. It goes by code and name, since the
 * error may come from another installed copy.
 */
function statusOf(error: unknown): number | undefined {
  if (error instanceof HttpException) return undefined;
  for (const { code, name, statusCode, expose } of causesOf(error)) {
    // An error from http-errors, like an HttpException, has the status that the application chose.
    if (statusCode !== undefined && expose !== undefined) return undefined;
    const [ownName, status] = STATUSES.get(code) ?? [];
    // MikroORM copies an error's properties to one of its own.
    if (status && (name === ownName || name === 'DriverException')) return status;
  }
  return isPoolTimeout(error) ? 503 : undefined;
}

/** Nest picks a filter with `instanceof`. This class matches the errors that have a status, so our filter gets no other. */
class OwnError extends Error {
  static override [Symbol.hasInstance](error: unknown): boolean {
    return statusOf(error) !== undefined;
  }
}

/** Answers the package's errors with a status and no detail, and logs the detail. */
export function errorFilter(adapterHost: HttpAdapterHost): ExceptionFilter {
  class ErrorFilter implements ExceptionFilter {
    /** In a microservice or gateway it returns nothing, which leaves the error to Nest. */
    catch(error: Error, host: ArgumentsHost): void {
      const isGraphql = host.getType<string>() === 'graphql';
      if (!isGraphql && !exchangeOf(host)) return;
      const answer = answerTo(error);
      log(error, answer.getStatus());
      if (isGraphql) throw answer;
      new BaseExceptionFilter(adapterHost.httpAdapter).catch(answer, host);
    }
  }
  Catch(OwnError)(ErrorFilter);
  return new ErrorFilter();
}

function answerTo(error: Error): HttpException {
  // Clients and proxies send a request again after 503 or 504, which here could apply it twice.
  const [statusCode, message] = mayHaveCommitted(error)
    ? [500, 'The request may have been applied']
    : [statusOf(error) as number];
  return new HttpException(
    { statusCode, message: message ?? STATUS_CODES[statusCode] ?? 'Client Closed Request' },
    statusCode,
  );
}

function log(error: Error, status: number): void {
  const parts = [String(error)];
  for (const { message } of causesOf(error).slice(1)) {
    if (typeof message === 'string') parts.push(`Caused by: ${message}`);
  }
  const { heldBy } = error as { heldBy?: string };
  if (heldBy && !error.message.includes(heldBy)) parts.push(`Held by: ${heldBy}`);
  const line = oneLine(`Answered ${status} for ${parts.join(' ')}`);
  if (status < 500) logger.warn(line);
  else logger.error(line, error.stack?.replace(error.message, oneLine));
}
