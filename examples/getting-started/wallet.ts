import { BadRequestException, Injectable } from '@nestjs/common';
import { locked, timed } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';

@Injectable()
export class Wallet {
  constructor(private readonly db: Transactions<PgHandle>) {}

  @timed()
  @locked({ key: ({ args: [from, to] }) => [`account:${from}`, `account:${to}`], timeoutMs: 5000 })
  @transactional(({ self }) => self.db)
  async transfer(from: string, to: string, cents: number): Promise<void> {
    if (cents <= 0) throw new BadRequestException('The amount must be positive');
    await this.add(from, -cents);
    await this.add(to, cents);
    await this.db.afterCommit(() => console.log(`Sent ${cents} from ${from} to ${to}`));
  }

  private async add(id: string, cents: number): Promise<void> {
    const sql = 'UPDATE accounts SET cents = cents + $2 WHERE id = $1 AND cents + $2 >= 0';
    const { rowCount } = await this.db.current().query(sql, [id, cents]);
    if (rowCount === 0) throw new BadRequestException(`${id} is unknown, or has too little`);
  }
}
