import { Injectable, Logger } from '@nestjs/common';
import type { AsyncContextManager } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { outcomeOf, type Receipt } from './outcomes.js';

export interface AuditEntry {
  readonly at: Date;
  readonly action: string;
  readonly request: object;
  readonly outcome: string;
}

@Injectable()
export class Audit {
  constructor(private readonly db: Transactions<PgHandle>) {}

  /**
   * Records how a call ended. A repeat has an entry too, with the first call's receipt. Use it outside the transaction,
   * so that a rollback doesn't take the entry.
   */
  entry(action: string, request: object): AsyncContextManager<void> {
    return {
      enter: () => undefined,
      exit: async (failure, result) => {
        const { outcome = 'applied', id: receipt } = (result ?? {}) as Partial<Receipt>;
        const ending = failure ? outcomeOf(failure.error) : outcome;
        const insert = 'INSERT INTO audit (action, request, outcome) VALUES ($1, $2, $3)';
        try {
          await this.db.current().query(insert, [action, { ...request, receipt }, ending]);
        } catch (error) {
          // Throwing here would report a committed transfer as failed.
          Logger.error(
            `Not recorded: ${JSON.stringify({ action, request, ending })}: ${String(error)}`,
            'Audit',
          );
        }
      },
    };
  }

  async latest(): Promise<AuditEntry[]> {
    const select = 'SELECT at, action, request, outcome FROM audit ORDER BY id DESC LIMIT 100';
    return (await this.db.current().query<AuditEntry>(select)).rows;
  }
}
