import { Global, Module, type OnApplicationShutdown } from '@nestjs/common';
import type { Lease, LockProvider } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool } from 'pg';

export abstract class Locks implements LockProvider {
  abstract tryAcquire(key: string): Promise<Lease | undefined>;
}

@Global()
@Module({
  providers: [
    {
      provide: Pool,
      useFactory: () =>
        new Pool({
          connectionString: process.env.DATABASE_URL,
          connectionTimeoutMillis: 10_000,
        }).on('error', console.error),
    },
    { provide: Redis, useFactory: () => new Redis(process.env.REDIS_URL ?? 'redis://localhost') },
    { provide: Transactions, inject: [Pool], useFactory: (pool: Pool) => new Transactions(pgDriver(pool)) },
    { provide: Locks, inject: [Redis], useFactory: (redis: Redis) => new RedisLocks(redis) },
  ],
  exports: [Transactions, Locks],
})
export class StorageModule implements OnApplicationShutdown {
  constructor(
    private readonly pool: Pool,
    private readonly redis: Redis,
  ) {}

  async onApplicationShutdown(): Promise<void> {
    this.redis.disconnect();
    await this.pool.end();
  }
}
