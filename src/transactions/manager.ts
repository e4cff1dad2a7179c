import { pointAtCaller } from '../core/stack.js';
import type { TransactionContext } from './context.js';
import { DEFAULT_RULES } from './defaults.js';
import { ROUTER, type DatabaseRules, type Driver } from './driver.js';
import { PoolExhaustedError } from './errors.js';
import type { Transaction } from './transaction.js';

export const DEFAULT_MAX_WAIT_MS = 10_000;

/** What the transactions of one `Transactions` share. */
export class TransactionManager {
  /** Their key in the async-local scope. A routed handle can follow only one transaction, so its users share it. */
  readonly key: object;
  readonly rules: DatabaseRules;
  /** The transactions that enclose one that waits for a connection, with the number of such waits. */
  private readonly blocked = new Map<Transaction, number>();

  constructor(
    readonly driver: Driver<unknown>,
    readonly maxWaitMs: number,
  ) {
    this.key = driver[ROUTER] ?? this;
    const stated = Object.entries<unknown>(driver.rules ?? {}).filter(([, rule]) => rule !== undefined);
    this.rules = { ...DEFAULT_RULES, ...Object.fromEntries(stated) };
  }

  /** A routed driver has one handle, also in a transaction that another driver on its router began. */
  handleIn(transaction: Transaction | undefined): unknown {
    return (transaction && !this.driver[ROUTER] ? transaction.connection : this.driver).handle;
  }

  /**
   * Records that the transactions from `suspended` outwards wait for one more connection, and gives the function
   * that ends the wait. It throws if every connection then belongs to a transaction that is waiting for another.
   */
  trackWait(suspended: TransactionContext, where: string): () => void {
    const enclosing: Transaction[] = [];
    for (let each: TransactionContext | undefined = suspended; each; each = each.suspended) {
      enclosing.push(each.transaction.root);
    }
    const count = (change: number): void => {
      for (const transaction of enclosing) {
        const waits = (this.blocked.get(transaction) ?? 0) + change;
        if (waits > 0) this.blocked.set(transaction, waits);
        else this.blocked.delete(transaction);
      }
    };
    count(1);
    const size = this.driver.maxConnections ?? Infinity;
    if ([...this.blocked.keys()].filter(({ isActive }) => isActive).length < size) return () => count(-1);
    count(-1);
    throw pointAtCaller(
      new PoolExhaustedError(
        `${where}: the pool is exhausted. Each of its ${size} connections belongs to a transaction that waits ` +
          `for a nested 'new' one. Join the transaction, use db.afterCommit(), or allow more connections.`,
      ),
    );
  }
}
