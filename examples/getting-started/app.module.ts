import { BadRequestException, Controller, Headers, Module, Param, ParseIntPipe, Post } from '@nestjs/common';
import { createIdempotencyTable } from 'context-decorators/idempotency';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { Pool } from 'pg';
import { Wallet } from './wallet.js';

@Controller('payments')
class PaymentsController {
  constructor(private readonly wallet: Wallet) {}

  @Post(':from/:to/:cents')
  pay(
    @Headers('idempotency-key') key: string | undefined,
    @Param('from') from: string,
    @Param('to') to: string,
    @Param('cents', ParseIntPipe) cents: number,
  ) {
    if (!key) throw new BadRequestException('Send an Idempotency-Key header');
    return this.wallet.pay(key, from, to, cents);
  }
}

@Module({
  imports: [ContextModule.forRoot()],
  controllers: [PaymentsController],
  providers: [
    Wallet,
    { provide: Pool, useFactory: () => new Pool({ connectionString: process.env.DATABASE_URL }) },
    { provide: Transactions, inject: [Pool], useFactory: (pool: Pool) => new Transactions(pgDriver(pool)) },
  ],
})
export class AppModule {
  constructor(
    private readonly pool: Pool,
    private readonly db: Transactions,
  ) {}

  onModuleInit(): Promise<void> {
    return createIdempotencyTable(this.db);
  }

  onApplicationShutdown(): Promise<void> {
    return this.pool.end();
  }
}
