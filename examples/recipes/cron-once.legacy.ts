import { setTimeout as sleep } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import { Cron, CronExpression } from '@nestjs/schedule';
import { contextManager, locked, withContext, type LockProvider } from 'context-decorators';

export const LOCKS = Symbol('locks');

export abstract class Mailer {
  abstract sendDigest(): Promise<void>;
}

const lastingAtLeast = contextManager(async function* (ms: number) {
  const minimum = sleep(ms);
  try {
    yield;
  } finally {
    await minimum;
  }
});

@Injectable()
export class DigestJob {
  /** Longer than the replicas' clocks differ, and shorter than the time between two runs. */
  minimumMs = 30_000;

  constructor(
    @Inject(LOCKS) readonly locks: LockProvider,
    private readonly mailer: Mailer,
  ) {}

  @Cron(CronExpression.EVERY_DAY_AT_6AM, { name: 'digest' })
  @locked({ key: 'cron:digest', provider: ({ self }) => self.locks, ifBusy: 'skip' })
  @withContext(({ self }) => lastingAtLeast(self.minimumMs))
  async run(): Promise<void> {
    await this.mailer.sendDigest();
  }
}
