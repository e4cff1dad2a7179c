/** What a client is told about its request. */
import { Catch, HttpException, type ArgumentsHost } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { LockLostError } from 'context-decorators';
import { CommitUnknownError } from 'context-decorators/transactions';

/** The final answer for an idempotency key. */
export interface Receipt {
  readonly outcome: 'applied' | 'refused';
  readonly message?: string;
  readonly replayed: boolean;
}

export function receipt(refusal: string | null, { replayed }: { replayed: boolean }): Receipt {
  return refusal ? { outcome: 'refused', message: refusal, replayed } : { outcome: 'applied', replayed };
}

/** Only these two errors can follow a commit. A wallet with after-commit hooks would add `AfterCommitError`. */
export function outcomeOf(error: unknown): 'unknown' | 'failed' {
  return error instanceof CommitUnknownError || error instanceof LockLostError ? 'unknown' : 'failed';
}

const ANSWERS = {
  unknown: {
    status: 500,
    message: 'This request may or may not have been applied. Send it again unchanged.',
  },
  failed: { status: 503, message: 'This request changed nothing. Send it again unchanged.' },
};

@Catch()
export class OutcomeFilter extends BaseExceptionFilter {
  override catch(error: unknown, host: ArgumentsHost): void {
    if (error instanceof HttpException) return super.catch(error, host);
    const outcome = outcomeOf(error);
    const { status, message } = ANSWERS[outcome];
    const code = error instanceof Error && 'code' in error ? error.code : undefined;
    super.catch(new HttpException({ outcome, message, code }, status), host);
  }
}
