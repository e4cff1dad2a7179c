import { BadRequestException, Injectable } from '@nestjs/common';
import { locked, timed } from 'context-decorators';
import { idempotent } from 'context-decorators/idempotency';
import { transactional } from 'context-decorators/transactions';
import { Pool } from 'pg';

@Injectable()
export class Wallet {
  constructor(private readonly pool: Pool) {}

  @transactional()
  async transfer(from: string, to: string, cents: number): Promise<void> {
    if (cents <= 0) throw new BadRequestException('The amount must be positive');
    await this.add(from, -cents);
    await this.add(to, cents);
  }

  @timed()
  @locked({ key: ({ args: [, from, to] }) => [`account:${from}`, `account:${to}`], timeoutMs: 5000 })
  @idempotent({ name: 'pay', key: ({ args: [key] }) => key, scope: ({ args: [, from] }) => from })
  async pay(key: string, from: string, to: string, cents: number): Promise<{ paid: number }> {
    await this.transfer(from, to, cents);
    return { paid: cents };
  }

  private async add(id: string, cents: number): Promise<void> {
    const sql = 'UPDATE accounts SET cents = cents + $2 WHERE id = $1 AND cents + $2 >= 0';
    const { rowCount } = await this.pool.query(sql, [id, cents]);
    if (rowCount === 0) throw new BadRequestException(`${id} is unknown, or has too little`);
  }
}
