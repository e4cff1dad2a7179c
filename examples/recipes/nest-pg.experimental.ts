import { Injectable, Module, type Provider } from '@nestjs/common';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Pool } from 'pg';

@Injectable()
export class Notes {
  constructor(private readonly pool: Pool) {}

  @transactional()
  async addAll(ids: string[]): Promise<void> {
    for (const id of ids) await this.pool.query('INSERT INTO notes VALUES ($1)', [id]);
  }
}

const transactions: Provider = {
  provide: Transactions,
  inject: [Pool],
  useFactory: (pool: Pool) => new Transactions(pgDriver(pool)),
};

const pool = { provide: Pool, useFactory: () => new Pool({ connectionString: process.env.DATABASE_URL }) };

@Module({ imports: [ContextModule.forRoot()], providers: [pool, transactions, Notes] })
export class AppModule {
  constructor(private readonly pool: Pool) {}

  onModuleDestroy(): Promise<void> {
    return this.pool.end();
  }
}
