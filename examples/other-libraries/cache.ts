import type { Cache } from 'cache-manager';
import { fromCallback, withContext } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import { transactional, type Transactions } from 'context-decorators/transactions';

function cached(db: Transactions, cache: Cache, key: string) {
  return fromCallback(async (body) => {
    // A transaction must see its own writes, which the cache doesn't have.
    const hit = db.isActive ? undefined : await cache.get(key);
    if (hit !== undefined) return hit;
    const value = await (body() as Promise<unknown>);
    await db.afterCommit(() => cache.set(key, value, 60_000));
    return value;
  });
}

export class Prices {
  constructor(
    private readonly db: Transactions<PgHandle>,
    private readonly cache: Cache,
  ) {}

  @withContext(({ self, args: [id] }) => cached(self.db, self.cache, `price:${id}`))
  async get(id: string): Promise<unknown> {
    const { rows } = await this.db.current().query('SELECT cents FROM prices WHERE id = $1', [id]);
    return rows[0].cents;
  }

  @transactional(({ self }) => self.db)
  async set(id: string, cents: number): Promise<void> {
    await this.db.current().query('UPDATE prices SET cents = $2 WHERE id = $1', [id, cents]);
    await this.db.afterCommit(() => this.cache.del(`price:${id}`));
  }
}
