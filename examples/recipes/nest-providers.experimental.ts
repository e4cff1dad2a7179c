import { Global, Module, type OnApplicationShutdown } from '@nestjs/common';
import { pgDriver } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool } from 'pg';

@Global()
@Module({
  providers: [
    { provide: Pool, useFactory: () => new Pool({ connectionString: process.env.DATABASE_URL }) },
    { provide: Redis, useFactory: () => new Redis(process.env.REDIS_URL ?? 'redis://localhost') },
    { provide: Transactions, inject: [Pool], useFactory: (pool: Pool) => new Transactions(pgDriver(pool)) },
    { provide: RedisLocks, inject: [Redis], useFactory: (redis: Redis) => new RedisLocks(redis) },
  ],
  exports: [Transactions, RedisLocks],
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
