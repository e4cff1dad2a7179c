/** What a client is told about its request. */
import { Catch, HttpException, ServiceUnavailableException, type ArgumentsHost } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { mayHaveCommitted } from 'context-decorators/transactions';

/** The final answer for an idempotency key. */
export interface Receipt {
  readonly outcome: 'applied' | 'refused';
  readonly message?: string;
  readonly replayed: boolean;
}

export function receipt(refusal: string | null, { replayed }: { replayed: boolean }): Receipt {
  return refusal ? { outcome: 'refused', message: refusal, replayed } : { outcome: 'applied', replayed };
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
    const isShuttingDown = error instanceof ServiceUnavailableException;
    if (error instanceof HttpException && !isShuttingDown) return super.catch(error, host);
    const outcome = outcomeOf(error);
    const { status, message } = ANSWERS[outcome];
    const code = error instanceof Error && 'code' in error ? error.code : undefined;
    super.catch(new HttpException({ outcome, message, code }, status), host);
  }
}
