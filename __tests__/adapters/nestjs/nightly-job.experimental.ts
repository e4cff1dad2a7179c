/** An application whose cron job waits, in its lock and transaction, for an advisory lock that the test holds. */
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Get, Module, Sse } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cron, ScheduleModule } from '@nestjs/schedule';
import { lock, locked, within } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import { Pool } from 'pg';
import { BehaviorSubject } from 'rxjs';
import { gate } from '../../support/gate.js';

const [databaseUrl, redisUrl, key, drainMs, mode] = process.argv.slice(2);
const pool = new Pool({ connectionString: databaseUrl });
const redis = new Redis(redisUrl);
const db = new Transactions(pgDriver(pool));
const provider = new RedisLocks(redis, { ttlMs: 60_000 });

const poolClosed = gate();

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
    poolClosed.open();
    // A slow hook, during which a waiter could take its turn.
    await (mode === 'hook hangs' ? forEver() : sleep(mode === 'hook is slow' ? 5500 : 50));
  }

  onApplicationShutdown() {
    console.log('Flushed');
  }
}

@Controller()
class Health {
  @Get()
  check() {}

  @Sse('events')
  events() {
    return new BehaviorSubject({ data: 'hello' });
  }

  /** The first call keeps the lock until the pool has closed, and the others wait. */
  @Get('queue')
  queue() {
    console.log('Queued');
    return within(lock('queue', { timeoutMs: Infinity }), () => (console.log('Started'), poolClosed));
  }
}

@Module({
  imports: [ScheduleModule.forRoot(), ContextModule.forRoot({ drainMs: Number(drainMs) })],
  controllers: [Health],
  providers: mode === 'hook is slow' ? [Storage] : [Billing, Storage],
})
class AppModule {}

void NestFactory.create(AppModule, { logger: ['warn', 'error'] }).then(async (app) => {
  app.enableShutdownHooks();
  await app.listen(0, '127.0.0.1');
  console.log(`Serving ${await app.getUrl()}`);
});
