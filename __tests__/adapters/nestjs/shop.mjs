/**
 * A whole application, in a process of its own: HTTP, GraphQL, a BullMQ worker, a scheduled job, Terminus and a
 * leader, on PostgreSQL and Redis. The root project lacks its libraries, so its decorators are applied by hand.
 */
import 'reflect-metadata';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { ApolloDriver } from '@nestjs/apollo';
import { BullModule, getQueueToken, Processor, WorkerHost } from '@nestjs/bullmq';
import { Controller, Get, Global, Inject, Injectable, Module, Param, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Args, GraphQLModule, Mutation, Resolver } from '@nestjs/graphql';
import { MercuriusDriver } from '@nestjs/mercurius';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Interval, ScheduleModule } from '@nestjs/schedule';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { currentSignal, leader, locked } from 'context-decorators';
import { ContextModule } from 'context-decorators/nestjs';
import { pgDriver } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { transactional, Transactions } from 'context-decorators/transactions';
import { Redis } from 'ioredis';
import pg from 'pg';

const { databaseUrl, redisUrl, name, platform, closeIn, hasModule, isQueueOnly } = JSON.parse(
  process.argv[2],
);
const STEP_MS = 100;
const GRACE_MS = 500;

const pool = new pg.Pool({ connectionString: databaseUrl, max: 16 });
const redis = new Redis(redisUrl);
const provider = new RedisLocks(redis, { ttlMs: 60_000 });

/** `methods` has each method's decorators, outermost first. */
function decorate(Class, classDecorators, injected, methods = {}) {
  injected.forEach((token, index) => Inject(token)(Class, undefined, index));
  Reflect.defineMetadata('design:paramtypes', injected, Class);
  for (const [method, decorators] of Object.entries(methods)) {
    const descriptor = Object.getOwnPropertyDescriptor(Class.prototype, method);
    Object.defineProperty(
      Class.prototype,
      method,
      Reflect.decorate(decorators, Class.prototype, method, descriptor),
    );
  }
  Reflect.decorate(classDecorators, Class);
}
const onFirstParameter = (decorator) => (prototype, method) => void decorator(prototype, method, 0);

class Ledger {
  constructor(db) {
    this.db = db;
  }

  async write(id, side) {
    await this.db.current().query('INSERT INTO entries VALUES ($1, $2)', [id, side]);
    await sleep(STEP_MS);
    return true;
  }

  async transfer(id) {
    await this.write(id, 'debit');
    await this.write(id, 'credit');
  }
}
decorate(Ledger, [Injectable()], [Transactions], {
  write: [transactional()],
  transfer: [locked({ key: ({ args: [id] }) => `${name}:${id}`, provider }), transactional()],
});

class UsesLedger {
  constructor(ledger, health) {
    Object.assign(this, { ledger, health });
  }
}

class Routes extends UsesLedger {
  transfer(id) {
    return this.ledger.transfer(id);
  }

  check() {
    return this.health.check([]);
  }
}
decorate(Routes, [Controller()], [Ledger, HealthCheckService], {
  transfer: [Post('transfers/:id'), onFirstParameter(Param('id'))],
  check: [Get('health')],
});

/** One request runs both, each in a transaction of its own. */
class Mutations extends UsesLedger {
  debit(id) {
    return this.ledger.write(id, 'debit');
  }

  credit(id) {
    return this.ledger.write(id, 'credit');
  }
}
decorate(Mutations, [Resolver()], [Ledger], {
  debit: [Mutation('debit'), onFirstParameter(Args('id'))],
  credit: [Mutation('credit'), onFirstParameter(Args('id'))],
});

/** Between its two transactions a job holds nothing. */
class Jobs extends WorkerHost {
  constructor(ledger) {
    super();
    this.ledger = ledger;
  }

  async process({ id }) {
    await this.ledger.write(`job-${id}`, 'debit');
    const pause = isQueueOnly ? once(this.worker, 'closing') : undefined;
    console.log('Job began');
    await pause;
    await sleep(STEP_MS);
    await this.ledger.write(`job-${id}`, 'credit');
    console.log('Job ended');
  }
}
decorate(Jobs, [Processor(name, { concurrency: 4 })], [Ledger]);

class Background extends UsesLedger {
  ticks = 0;

  tick() {
    return this.ledger.transfer(`tick-${this.ticks++}`);
  }

  async relay() {
    console.log('Leading');
    await once(currentSignal(), 'abort');
    await sleep(STEP_MS);
    console.log('Stepped down');
  }

  onApplicationBootstrap() {
    this.relay().catch(console.error);
  }
}
decorate(Background, [Injectable()], [Ledger], {
  tick: [Interval(STEP_MS)],
  relay: [leader({ key: `${name}:relay`, provider })],
});

class StorageModule {
  async [closeIn]() {
    redis.disconnect();
    await pool.end();
    console.log('Closed');
  }
}
const transactions = { provide: Transactions, useFactory: () => new Transactions(pgDriver(pool)) };
const storage = Module({ providers: [transactions], exports: [Transactions] });
decorate(StorageModule, [Global(), storage], []);

const typeDefs =
  'type Query { unused: Int } type Mutation { debit(id: ID): Boolean, credit(id: ID): Boolean }';
const graphql =
  platform === 'Fastify'
    ? { driver: MercuriusDriver, typeDefs }
    : // By default Apollo closes the server in onModuleDestroy, before any grace period.
      { driver: ApolloDriver, typeDefs, stopOnApplicationShutdown: closeIn === 'onModuleDestroy' };
const { hostname: host, port } = new URL(redisUrl);
const queueOnly = {
  imports: [
    BullModule.forRoot({ connection: { host, port: Number(port) } }),
    BullModule.registerQueue({ name }),
    StorageModule,
    ...(hasModule ? [ContextModule.forRoot({ drainMs: 50_000 })] : []),
  ],
  providers: [Ledger, Jobs],
};
const whole = () => ({
  imports: [
    ...queueOnly.imports,
    ScheduleModule.forRoot(),
    TerminusModule.forRoot({ gracefulShutdownTimeoutMs: GRACE_MS }),
    GraphQLModule.forRoot(graphql),
  ],
  controllers: [Routes],
  providers: [...queueOnly.providers, Mutations, Background],
});
class AppModule {}
decorate(AppModule, [Module(isQueueOnly ? queueOnly : whole())], []);

const adapter = platform === 'Fastify' ? new FastifyAdapter() : new ExpressAdapter();
void NestFactory.create(AppModule, adapter, { logger: ['warn', 'error'] }).then(async (app) => {
  app.enableShutdownHooks();
  await app.listen(0, '127.0.0.1');
  await app.get(getQueueToken(name)).addBulk(Array.from({ length: 1000 }, () => ({ name: 'job', data: {} })));
  console.log(`Serving ${await app.getUrl()}`);
});
