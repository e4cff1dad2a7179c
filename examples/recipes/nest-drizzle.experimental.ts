import { Inject, Injectable, Module, type Provider } from '@nestjs/common';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import { drizzle, type NodePgDatabase } from 'drizzle-orm/node-postgres';
import { pgTable, text } from 'drizzle-orm/pg-core';
import { Pool } from 'pg';

const notes = pgTable('notes', { id: text().primaryKey() });
const DRIZZLE = Symbol('Drizzle');
type Orm = NodePgDatabase & { $client: Pool };

@Injectable()
export class Notes {
  constructor(@Inject(DRIZZLE) private readonly orm: Orm) {}

  @transactional()
  async addAll(ids: string[]): Promise<void> {
    for (const id of ids) await this.orm.insert(notes).values({ id });
  }
}

const transactions: Provider = {
  provide: Transactions,
  inject: [DRIZZLE],
  useFactory(orm: Orm) {
    const db = new Transactions(pgDriver(orm.$client));
    db.adopt(orm);
    return db;
  },
};

const orm: Provider = {
  provide: DRIZZLE,
  useFactory: () => drizzle({ client: new Pool({ connectionString: process.env.DATABASE_URL }) }),
};

@Module({ imports: [ContextModule.forRoot()], providers: [orm, transactions, Notes] })
export class AppModule {
  constructor(@Inject(DRIZZLE) private readonly orm: Orm) {}

  onModuleDestroy(): Promise<void> {
    return this.orm.$client.end();
  }
}
