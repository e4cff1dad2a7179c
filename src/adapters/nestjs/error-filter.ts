import { STATUS_CODES } from 'node:http';
import { Catch, HttpException, type ArgumentsHost, type ExceptionFilter } from '@nestjs/common';
import { BaseExceptionFilter, type HttpAdapterHost } from '@nestjs/core';
import { isObject } from '../../core/thenable.js';
import { causesOf } from '../../transactions/causes.js';
import { mayHaveCommitted } from '../../transactions/may-have-committed.js';
import { logger, oneLine } from './log.js';

const STATUSES = new Map<unknown, readonly [name: string, status: number]>([
  ['ERR_LOCK_BUSY', ['LockBusyError', 409]],
  ['ERR_LOCK_TIMEOUT', ['LockTimeoutError', 409]],
  ['ERR_DEADLOCK', ['DeadlockError', 409]],
  ['ERR_LOCK_UNAVAILABLE', ['LockUnavailableError', 503]],
  ['ERR_LOCK_LOST', ['LockLostError', 503]],
  ['ERR_POOL_EXHAUSTED', ['PoolExhaustedError', 503]],
  ['ERR_DEADLINE', ['DeadlineError', 504]],
  // Nobody reads this answer, but access logs do, and 499 is what nginx writes there.
  ['ERR_CLIENT_DISCONNECTED', ['AbortError', 499]],
  // Nest would answer these with 500 too, but over GraphQL it would send their message.
  ['ERR_COMMIT_UNKNOWN', ['CommitUnknownError', 500]],
  ['ERR_AFTER_COMMIT', ['AfterCommitError', 500]],
  ['ERR_TRANSACTION_ROLLED_BACK', ['TransactionRolledBackError', 500]],
  ['ERR_TRANSACTION_ENDED', ['TransactionEndedError', 500]],
  ['ERR_CONTEXT', ['ContextError', 500]],
]);

/** By code and name, since the error may come from another installed copy. */
function statusOf(error: unknown): number | undefined {
  if (!isObject(error)) return undefined;
  const [name, status] = STATUSES.get(error.code) ?? [];
  return error.name === name ? status : undefined;
}

/** Nest picks a filter with `instanceof`, so no other error comes near ours. */
class OwnError extends Error {
  static override [Symbol.hasInstance](error: unknown): boolean {
    return statusOf(error) !== undefined;
  }
}

/** Answers the package's errors with a status and no detail, and logs the detail. */
export function errorFilter(adapterHost: HttpAdapterHost): ExceptionFilter {
  class ErrorFilter implements ExceptionFilter {
    /** In any other kind of application, a filter that returns nothing leaves the error to Nest. */
    catch(error: Error, host: ArgumentsHost): void {
      const type = host.getType<string>();
      if (type !== 'http' && type !== 'graphql') return;
      const answer = answerTo(error);
      log(error, answer.getStatus());
      if (type === 'graphql') throw answer;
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
  for (const { message } of causesOf(error.cause)) {
    if (typeof message === 'string') parts.push(`Caused by: ${message}`);
  }
  const { heldBy } = error as { heldBy?: string };
  if (heldBy && !error.message.includes(heldBy)) parts.push(`Held by: ${heldBy}`);
  const line = oneLine(`Answered ${status} for ${parts.join(' ')}`);
  if (status < 500) logger.warn(line);
  else logger.error(line, error.stack?.replace(error.message, oneLine));
}
