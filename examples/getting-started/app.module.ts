import { Controller, Module, Param, ParseIntPipe, Post } from '@nestjs/common';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { Pool } from 'pg';
import { Wallet } from './wallet.js';

@Controller('transfers')
class TransfersController {
  constructor(private readonly wallet: Wallet) {}

  @Post(':from/:to/:cents')
  send(@Param('from') from: string, @Param('to') to: string, @Param('cents', ParseIntPipe) cents: number) {
    return this.wallet.transfer(from, to, cents);
  }
}

function createPool(): Pool {
  const pool = new Pool({ connectionString: process.env.DATABASE_URL, connectionTimeoutMillis: 10_000 });
  return pool.on('error', console.error);
}

@Module({
  imports: [ContextModule.forRoot()],
  controllers: [TransfersController],
  providers: [
    Wallet,
    { provide: Pool, useFactory: createPool },
    { provide: Transactions, inject: [Pool], useFactory: (pool: Pool) => new Transactions(pgDriver(pool)) },
  ],
})
export class AppModule {
  constructor(private readonly pool: Pool) {}

  onApplicationShutdown(): Promise<void> {
    return this.pool.end();
  }
}
