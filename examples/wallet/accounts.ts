import { ConflictException, Injectable } from '@nestjs/common';
import { withContext } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Audit } from './audit.js';
import type { Account } from './requests.js';

/** The accounts can't take this change. */
export class Refusal extends Error {}

@Injectable()
export class Accounts {
  constructor(
    private readonly db: Transactions<PgHandle>,
    private readonly audit: Audit,
  ) {}

  @withContext(({ self, args: [account] }) => self.audit.entry('open', account))
  @transactional()
  async open({ id, cents }: Account): Promise<void> {
    const { rowCount } = await this.db
      .current()
      .query('INSERT INTO accounts VALUES ($1, $2) ON CONFLICT DO NOTHING', [id, cents]);
    if (rowCount === 0) throw new ConflictException(`The account ${id} exists already`);
  }

  async list(): Promise<Account[]> {
    return (await this.db.current().query<Account>('SELECT id, cents FROM accounts ORDER BY id')).rows;
  }

  /** One statement reads, checks and writes, so the balance is right even if two callers hold the lock. */
  async add(id: string, cents: number): Promise<void> {
    const sql = this.db.current();
    const change = 'UPDATE accounts SET cents = cents + $2 WHERE id = $1 AND cents + $2 >= 0';
    if ((await sql.query(change, [id, cents])).rowCount === 1) return;
    const { rows } = await sql.query('SELECT id FROM accounts WHERE id = $1', [id]);
    throw new Refusal(rows.length > 0 ? `${id} has too little money` : `There is no account ${id}`);
  }
}
