import { randomUUID } from 'node:crypto';
import { createHistogram } from 'node:perf_hooks';
import { Injectable } from '@nestjs/common';
import { locked, timed, withContext } from 'context-decorators';
import { idempotent } from 'context-decorators/idempotency';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Accounts, Refusal } from './accounts.js';
import { Audit } from './audit.js';
import type { Receipt } from './outcomes.js';
import type { Transfer } from './requests.js';
import { Locks } from './servers.js';

@Injectable()
export class Transfers {
  readonly durationsMs = createHistogram();

  constructor(
    private readonly db: Transactions<PgHandle>,
    private readonly locks: Locks,
    private readonly accounts: Accounts,
    private readonly audit: Audit,
  ) {}

  @timed({ report: ({ durationMs }, { self }) => self.durationsMs.record(Math.ceil(durationMs)) })
  @withContext(({ self, args: [key, transfer] }) => self.audit.entry('transfer', { key, ...transfer }))
  @locked({
    key: ({ args: [, { from, to }] }) => [from, to],
    provider: ({ self }) => self.locks,
    timeoutMs: 30_000,
    maxHoldMs: 20_000,
  })
  @idempotent({ name: 'transfer', scope: ({ args: [, { from }] }) => from, key: ({ args: [key] }) => key })
  async send(key: string, transfer: Transfer): Promise<Receipt> {
    const stamp = { id: randomUUID(), at: new Date() };
    try {
      await this.move(key, transfer);
      return { ...stamp, outcome: 'applied' };
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      // A result is stored and an error is not. After a throw, a delayed copy of this request could be applied.
      return { ...stamp, outcome: 'refused', message: error.message };
    }
  }

  /** A refusal of the second change undoes the first, and leaves the key claimed. */
  @transactional({ propagation: 'savepoint' })
  private async move(key: string, { from, to, cents }: Transfer): Promise<void> {
    // The order is fixed, so that opposite transfers can't deadlock on the rows.
    for (const id of [from, to].sort()) await this.accounts.add(id, id === from ? -cents : cents);
    await this.db.current().query('INSERT INTO ledger VALUES ($1, $2, $3, $4)', [key, from, to, cents]);
  }
}
