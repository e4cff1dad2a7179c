/* eslint-disable @typescript-eslint/no-extraneous-class -- a Nest module is an empty class */
import { Injectable, Module, type Provider } from '@nestjs/common';
import { PrismaPg } from '@prisma/adapter-pg';
import { ContextModule } from 'context-decorators/nestjs';
import { prismaDriver } from 'context-decorators/prisma';
import { transactional, Transactions } from 'context-decorators/transactions';
import { PrismaClient } from './prisma/client.js';

@Injectable()
export class PrismaService extends PrismaClient {
  constructor() {
    super({ adapter: new PrismaPg({ connectionString: process.env.DATABASE_URL }) });
  }

  onModuleDestroy(): Promise<void> {
    return this.$disconnect();
  }
}

@Injectable()
export class Notes {
  constructor(private readonly prisma: PrismaService) {}

  @transactional()
  async addAll(ids: string[]): Promise<void> {
    for (const id of ids) await this.prisma.note.create({ data: { id } });
  }
}

const transactions: Provider = {
  provide: Transactions,
  inject: [PrismaService],
  useFactory: (prisma: PrismaService) => new Transactions(prismaDriver(prisma, { database: 'postgresql' })),
};

@Module({ imports: [ContextModule.forRoot()], providers: [PrismaService, transactions, Notes] })
export class AppModule {}
