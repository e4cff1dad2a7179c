import { Injectable } from '@nestjs/common';
import { fromCallback, locked, withContext } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, Transactions } from 'context-decorators/transactions';
import { ClsService } from 'nestjs-cls';

@Injectable()
export class Notes {
  constructor(
    private readonly db: Transactions<PgHandle>,
    private readonly cls: ClsService<{ user: string }>,
  ) {}

  @locked()
  @transactional()
  async add(text: string): Promise<void> {
    await this.db.current().query('INSERT INTO notes VALUES ($1, $2)', [this.cls.get('user'), text]);
  }

  // A job has no request, so it opens a store of its own.
  @withContext(({ self }) =>
    fromCallback((body) => self.cls.runWith({ user: 'system' }, () => body(undefined))),
  )
  async nightly(): Promise<void> {
    await this.add('nightly');
  }
}
