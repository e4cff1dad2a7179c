import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { Test } from '@nestjs/testing';
import { DigestJob, LOCKS, Mailer } from '../../examples/recipes/cron-once.legacy.js';
import { gate } from '../support/gate.js';
import { closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect, type ClientName } from '../support/servers-clients.js';
import { eventually, startPostgres, startRedis } from '../support/servers.js';

const urls = { ioredis: '', pg: '' };
beforeAll(async () => {
  urls.ioredis = (await shared(startRedis())).url;
  urls.pg = (await shared(startPostgres())).url;
});

/** Starts an application, and gives the function that makes its scheduler tick. */
async function startReplica(
  client: ClientName,
  url: string,
  minimumMs: number,
  sendDigest: () => unknown,
  logged: unknown[] = [],
) {
  const { provider } = await closedAfterTest(connect(client, url));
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
  app.get(DigestJob).minimumMs = minimumMs;

  const job = app.get(SchedulerRegistry).getCronJob('digest');
  expect(job.isActive).toBe(true);
  await job.stop();
  job.waitForCompletion = true;
  return () => job.fireOnTick();
}

describe.each(['ioredis', 'pg'] as const)('through %s', (client) => {
  test('of two replicas that tick at once, one runs the job, and the next tick runs it again', async () => {
    let sent = gate();
    const send = jest.fn(() => sent);
    const replicas = [
      await startReplica(client, urls[client], 0, send),
      await startReplica(client, urls[client], 0, send),
    ];
    for (const runs of [1, 2]) {
      const ticks = replicas.map((tick) => tick());
      await Promise.race(ticks);
      sent.open();
      await Promise.all(ticks);
      expect(send).toHaveBeenCalledTimes(runs);
      sent = gate();
    }
  });

  test.each([
    ['skips the job within the minimum time', 3000, ['early']],
    ['would run it again without one', 0, ['early', 'late']],
  ])('a replica whose clock is behind %s', async (_name, minimumMs, expected) => {
    const log: string[] = [];
    const early = await startReplica(client, urls[client], minimumMs, () => log.push('early'));
    const late = await startReplica(client, urls[client], minimumMs, () => log.push('late'));
    const earlyTick = early();
    await eventually(() => log.length > 0);
    // The skew: time enough for the early replica to release its lock, if nothing keeps it.
    await (minimumMs === 0 ? earlyTick : sleep(300));
    await late();
    await earlyTick;
    expect(log).toEqual(expected);
  });
});

test('with its provider down, the job is not run, and the scheduler logs why', async () => {
  const redis = await shared(startRedis());
  const logged: unknown[] = [];
  const send = jest.fn();
  const tick = await startReplica('ioredis', redis.url, 0, send, logged);
  await redis.kill();
  await tick();
  expect(send).not.toHaveBeenCalled();
  expect(logged).toMatchObject([{ name: 'LockUnavailableError' }]);
});
