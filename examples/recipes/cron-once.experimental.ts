import { Inject, Injectable } from '@nestjs/common';
import { Cron, CronExpression } from '@nestjs/schedule';
import { locked, type LockProvider } from 'context-decorators';

export const LOCKS = Symbol('locks');

export abstract class Mailer {
  abstract sendDigest(): Promise<void>;
}

@Injectable()
export class DigestJob {
  constructor(
    @Inject(LOCKS) readonly locks: LockProvider,
    private readonly mailer: Mailer,
  ) {}

  @Cron(CronExpression.EVERY_DAY_AT_6AM, { name: 'digest' })
  @locked({ key: 'cron:digest', provider: ({ self }) => self.locks, ifBusy: 'skip', minHoldMs: 30_000 })
  async run(): Promise<void> {
    await this.mailer.sendDigest();
  }
}
