/** What a client is told about its request. */
import { Catch, HttpException, type ArgumentsHost } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { IdempotencyMismatchError } from 'context-decorators/idempotency';
import { mayHaveCommitted } from 'context-decorators/transactions';

/** The final answer for an idempotency key. A repeat gets the same one. */
export interface Receipt {
  readonly id: string;
  readonly at: Date;
  readonly outcome: 'applied' | 'refused';
  readonly message?: string;
}

export function outcomeOf(error: unknown): 'unknown' | 'failed' {
  return mayHaveCommitted(error) ? 'unknown' : 'failed';
}

const ANSWERS = {
  unknown: {
    status: 500,
    message: 'This request may or may not have been applied. Send it again unchanged.',
  },
  failed: { status: 503, message: 'This request changed nothing. Send it again unchanged.' },
};

/** It wins over `ContextModule`'s filter, since a client must be told the outcome of any error, a driver's too. */
@Catch()
export class OutcomeFilter extends BaseExceptionFilter {
  override catch(error: unknown, host: ArgumentsHost): void {
    if (error instanceof HttpException) return super.catch(error, host);
    if (error instanceof IdempotencyMismatchError) {
      const mismatch = { message: 'This key belongs to a different transfer.', code: error.code };
      return super.catch(new HttpException(mismatch, 422), host);
    }
    const outcome = outcomeOf(error);
    const { status, message } = ANSWERS[outcome];
    const code = error instanceof Error && 'code' in error ? error.code : undefined;
    super.catch(new HttpException({ outcome, message, code }, status), host);
  }
}
