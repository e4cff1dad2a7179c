import 'reflect-metadata';
import { Module, type INestApplication } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { AsyncExitStack } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { Transactions } from 'context-decorators/transactions';
import { Accounts } from './accounts.js';
import { Audit } from './audit.js';
import { WalletController } from './controller.js';
import { createTables } from './schema.js';
import { Locks, openDatabase, openLocks } from './servers.js';
import { Transfers } from './transfers.js';

@Module({
  imports: [ContextModule.forRoot({ drainMs: 25_000, warnAfterMs: 10_000, abortOnDisconnect: true })],
  controllers: [WalletController],
  providers: [Accounts, Audit, Transfers],
})
// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- a Nest module is an empty class
class WalletModule {}

/** Closing `stack` drains and closes the application, and then its connections, also after a start that failed half way. */
export async function createApp(env: NodeJS.ProcessEnv, stack: AsyncExitStack): Promise<INestApplication> {
  const db = openDatabase(env.DATABASE_URL, stack);
  await createTables(db);
  const providers = [
    { provide: Transactions, useValue: db },
    { provide: Locks, useValue: openLocks(env.REDIS_URL, stack) },
  ];
  const app = await NestFactory.create({ module: WalletModule, providers }, { logger: ['error', 'warn'] });
  stack.callback(() => app.close());
  return app;
}
