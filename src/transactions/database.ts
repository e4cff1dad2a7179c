import type { Connection } from './connection.js';
import type { Driver } from './driver.js';
import { PoolExhaustedError } from './errors.js';
import type { Level } from './level.js';

/** What the transactions of one `Transactions` share. It is also their key in the async-local scope. */
export class Database {
  /** The transactions that enclose one that waits for a connection, with the number of such waits. */
  private readonly blocked = new Map<Level, number>();

  constructor(
    readonly driver: Driver<unknown>,
    readonly maxWaitMs: number,
  ) {}

  /**
   * Records that `connection` is being waited for, and gives the function that ends it. It throws if every
   * connection then belongs to a transaction that is waiting for another.
   */
  trackWait(connection: Connection, where: string): () => void {
    const enclosing: Level[] = [];
    for (let place = connection.suspended; place; place = place.level.connection.suspended) {
      enclosing.push(place.level.root);
    }
    const count = (change: number): void => {
      for (const level of enclosing) {
        const waits = (this.blocked.get(level) ?? 0) + change;
        if (waits > 0) this.blocked.set(level, waits);
        else this.blocked.delete(level);
      }
    };
    count(1);
    const size = this.driver.maxConnections ?? Infinity;
    if (enclosing.length === 0 || [...this.blocked.keys()].filter(({ isLive }) => isLive).length < size) {
      return () => count(-1);
    }
    count(-1);
    throw new PoolExhaustedError(
      `${where}: the pool is exhausted. Each of its ${size} connections belongs to a transaction that waits ` +
        `for a nested 'new' one. Join the transaction, use db.afterCommit(), or allow more connections.`,
    );
  }
}
