import 'reflect-metadata';
import { ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { Test } from '@nestjs/testing';
import type { LockProvider } from 'context-decorators';
import { Redis } from 'ioredis';
import { DigestJob, LOCKS, Mailer } from '../../examples/recipes/cron-once.experimental.js';
import { gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { afterThisFile, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect, type ClientName } from '../support/servers-clients.js';
import { startPostgres, startRedis } from '../support/servers.js';

const urls = { ioredis: '', pg: '' };
let redis: Redis;
beforeAll(async () => {
  urls.ioredis = (await shared(startRedis())).url;
  redis = new Redis(urls.ioredis);
  afterThisFile(() => redis.disconnect());
  urls.pg = (await shared(startPostgres())).url;
});

/** Starts an application, and gives the function that makes its scheduler tick. */
async function startReplica(
  client: ClientName,
  url: string,
  sendDigest: () => unknown,
  logged: unknown[] = [],
) {
  const connection = await closedAfterTest(connect(client, url));
  const provider = await closedAfterTest(connection.provider as LockProvider & { close(): Promise<void> });
  const module = await Test.createTestingModule({
    imports: [ScheduleModule.forRoot()],
    providers: [
      DigestJob,
      { provide: LOCKS, useValue: provider },
      { provide: Mailer, useValue: { sendDigest } },
    ],
  }).compile();
  const app = await closedAfterTest(module.createNestApplication());
  app.useLogger({ log: () => undefined, warn: () => undefined, error: (error) => logged.push(error) });
  await app.init();

  const job = app.get(SchedulerRegistry).getCronJob('digest');
  expect(job.isActive).toBe(true);
  await job.stop();
  job.waitForCompletion = true;
  return { tick: () => job.fireOnTick(), provider };
}

describe.each(['ioredis', 'pg'] as const)('through %s', (client) => {
  afterEach(() => redis.flushall());

  test('of two replicas that tick at once, one runs the job', async () => {
    const sent = gate();
    const send = jest.fn(() => sent);
    const replicas = [
      await startReplica(client, urls[client], send),
      await startReplica(client, urls[client], send),
    ];
    const ticks = replicas.map(({ tick }) => tick());
    await Promise.race(ticks);
    sent.open();
    await Promise.all(ticks);
    expect(send).toHaveBeenCalledTimes(1);
  });

  test.each(['ended', 'failed'])('a replica whose clock is behind skips a job that has %s', async (end) => {
    const log: string[] = [];
    const early = await startReplica(
      client,
      urls[client],
      () => (log.push('early'), end === 'failed' && fail('job')),
    );
    const late = await startReplica(client, urls[client], () => log.push('late'));
    await early.tick();
    await late.tick();
    expect(log).toEqual(['early']);
  });
});

test('Redis keeps the key for the minimum without the replica, and the tick after that runs the job', async () => {
  const send = jest.fn();
  const replicas = [
    await startReplica('ioredis', urls.ioredis, send),
    await startReplica('ioredis', urls.ioredis, send),
  ];
  await replicas[0].tick();
  await replicas[0].provider.close();
  const [key] = await redis.keys('*cron:digest');
  expect(await redis.pttl(key)).toBeGreaterThan(20_000);
  expect(await redis.pttl(key)).toBeLessThanOrEqual(30_000);
  await redis.pexpire(key, 0);
  await replicas[1].tick();
  expect(send).toHaveBeenCalledTimes(2);
});

test('with its provider down, the job is not run, and the scheduler logs why', async () => {
  const server = await shared(startRedis());
  const logged: unknown[] = [];
  const send = jest.fn();
  const { tick } = await startReplica('ioredis', server.url, send, logged);
  await server.kill();
  await tick();
  expect(send).not.toHaveBeenCalled();
  expect(logged).toMatchObject([{ name: 'LockUnavailableError' }]);
});
