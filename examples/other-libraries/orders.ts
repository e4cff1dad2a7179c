import { deadline, locked, withContext } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, type Transactions } from 'context-decorators/transactions';
import { atMost, breaker, retrying } from './policies.js';

export class Orders {
  private readonly breaker = breaker(5);
  private readonly bulkhead = atMost(10, 100);

  constructor(
    private readonly db: Transactions<PgHandle>,
    private readonly reserve: (id: string) => Promise<void>,
  ) {}

  @withContext(() => deadline(5000))
  @withContext(({ self }) => [retrying, self.breaker, self.bulkhead])
  @locked({ key: ({ args: [id] }) => `order:${id}` })
  @transactional(({ self }) => self.db, { propagation: 'savepoint' })
  async place(id: string): Promise<void> {
    await this.db.current().query('INSERT INTO orders VALUES ($1)', [id]);
    await this.reserve(id);
  }
}
