import { createHistogram } from 'node:perf_hooks';
import { ConflictException, Injectable } from '@nestjs/common';
import { locked, timed, withContext } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Accounts, Refusal } from './accounts.js';
import { Audit } from './audit.js';
import { receipt, type Receipt } from './outcomes.js';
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
  @withContext(({ self, args: [transfer] }) => self.audit.entry('transfer', transfer))
  @locked({
    key: ({ args: [{ from, to }] }) => [from, to],
    provider: ({ self }) => self.locks,
    timeoutMs: 30_000,
    maxHoldMs: 20_000,
  })
  @transactional(({ self }) => self.db)
  async send(transfer: Transfer): Promise<Receipt> {
    const earlier = await this.claimKey(transfer);
    if (earlier) return earlier;
    try {
      await this.move(transfer);
      return receipt(null, { replayed: false });
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      // The key keeps the refusal, or a delayed copy of this request could still be applied.
      const keep = 'UPDATE idempotency_keys SET refusal = $2 WHERE key = $1';
      await this.db.current().query(keep, [transfer.key, error.message]);
      return receipt(error.message, { replayed: false });
    }
  }

  /** Gives the earlier receipt, if there is one. The INSERT waits for any transaction that has the same key. */
  private async claimKey({ key, ...request }: Transfer): Promise<Receipt | undefined> {
    const sql = this.db.current();
    const claim = 'INSERT INTO idempotency_keys VALUES ($1, $2) ON CONFLICT DO NOTHING';
    if ((await sql.query(claim, [key, request])).rowCount === 1) return undefined;
    const find = 'SELECT refusal FROM idempotency_keys WHERE key = $1 AND request = $2';
    const { rows } = await sql.query<{ refusal: string | null }>(find, [key, request]);
    if (rows.length === 0) throw new ConflictException(`The key ${key} belongs to a different transfer`);
    return receipt(rows[0].refusal, { replayed: true });
  }

  /** A refusal of the second change undoes the first, and leaves the key claimed. */
  @transactional(({ self }) => self.db, { propagation: 'savepoint' })
  private async move({ key, from, to, cents }: Transfer): Promise<void> {
    // In a fixed order, so that opposite transfers can't deadlock on the rows.
    for (const id of [from, to].sort()) await this.accounts.add(id, id === from ? -cents : cents);
    await this.db.current().query('INSERT INTO ledger VALUES ($1, $2, $3, $4)', [key, from, to, cents]);
  }
}
