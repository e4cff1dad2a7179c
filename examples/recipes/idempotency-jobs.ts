import { idempotent } from 'context-decorators/idempotency';
import type { PgHandle } from 'context-decorators/postgres';
import type { Transactions } from 'context-decorators/transactions';

export class Billing {
  constructor(private readonly db: Transactions<PgHandle>) {}

  /** Acknowledge the message once this has returned. Keep `ttlMs` above the time for which the queue redelivers. */
  @idempotent({ name: 'deposit', scope: 'global', key: ({ args: [id] }) => id })
  async onDeposit(_messageId: string, account: string, cents: number): Promise<void> {
    await this.db.current().query('UPDATE accounts SET cents = cents + $2 WHERE id = $1', [account, cents]);
  }

  /** Call this on the hour, as with `@Cron('0 * * * *')`. Rounding gives replicas whose clocks differ the same key. */
  hourly(): Promise<void> {
    return this.chargeFees(Math.round(Date.now() / 3_600_000));
  }

  @idempotent({ name: 'fees', scope: 'global', key: ({ args: [hour] }) => hour })
  private async chargeFees(_hour: number): Promise<void> {
    await this.db.current().query('UPDATE accounts SET cents = cents - 1');
  }
}
