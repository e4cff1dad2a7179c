/** An application whose cron job waits, in its lock and transaction, for an advisory lock that the test holds. */
import 'reflect-metadata';
import { Controller, Get, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cron, ScheduleModule } from '@nestjs/schedule';
import { locked } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool } from 'pg';

const [databaseUrl, redisUrl, key, drainMs, mode] = process.argv.slice(2);
const pool = new Pool({ connectionString: databaseUrl });
const redis = new Redis(redisUrl);
const db = new Transactions(pgDriver(pool));
const provider = new RedisLocks(redis, { ttlMs: 60_000 });

const forEver = () => new Promise<never>(() => setInterval(() => {}, 1000));
const hangIfAsked = (error: unknown) => (mode === 'plain' ? Promise.reject(error) : forEver());

class Billing {
  @Cron('* * * * * *')
  @locked({ key, provider, ifBusy: 'skip' })
  @transactional(() => db)
  async run(): Promise<void> {
    await db.current().query(`INSERT INTO notes VALUES ('first')`);
    await db.current().query('SELECT pg_advisory_xact_lock(1)').catch(hangIfAsked);
    await db.current().query(`INSERT INTO notes VALUES ('second')`);
  }
}

/** In the root module, whose hooks Nest would run before those of any module that it imports. */
class Storage {
  async onModuleDestroy() {
    redis.disconnect();
    await pool.end();
    console.log('Closed');
    if (mode === 'hook hangs') await forEver();
  }

  onApplicationShutdown() {
    console.log('Flushed');
  }
}

@Controller()
class Health {
  @Get()
  check() {}

  @Get('hang')
  hang() {
    console.log('Hanging');
    return forEver();
  }
}

@Module({
  imports: [ScheduleModule.forRoot(), ContextModule.forRoot({ drainMs: Number(drainMs) })],
  controllers: [Health],
  providers: [Billing, Storage],
})
class AppModule {}

void NestFactory.create(AppModule, { logger: ['warn', 'error'] }).then(async (app) => {
  app.enableShutdownHooks();
  await app.listen(0, '127.0.0.1');
  console.log(`Serving ${await app.getUrl()}`);
});
