import { pointAtCaller } from '../core/stack.js';
import { peekSharedState } from '../scope/shared.js';
import { DEFAULT_RULES } from './defaults.js';
import { ROUTER, type DatabaseRules, type Driver } from './driver.js';
import { PoolExhaustedError } from './errors.js';

export const DEFAULT_MAX_WAIT_MS = 10_000;

// transaction.ts depends on this file, so these two name only the parts of a transaction that are needed here.

interface Enclosing {
  readonly isActive: boolean;
}

interface OnConnection {
  readonly connection: {
    readonly manager: TransactionManager;
    readonly handle: unknown;
    readonly route: unknown;
  };
}

declare module '../scope/shared.js' {
  interface SharedState {
    /** The manager of each `Transactions`. */
    managers?: WeakMap<object, TransactionManager>;
  }
}

/** For each manager's key: the attempts in which nested ones wait for a connection, and how many wait in each. */
const blockedByKey = new WeakMap<object, Map<Enclosing, number>>();

/** Returns `undefined` for anything but a `Transactions`. It reads no property, so it is safe on a proxy. */
export function managerOf(value: unknown): TransactionManager | undefined {
  return peekSharedState()?.managers?.get(value as object);
}

/** What the transactions of one `Transactions` share. */
export class TransactionManager {
  /** Their key in the async-local scope. All managers on one router have the same, and so one current transaction. */
  readonly key: object;
  readonly rules: DatabaseRules;

  constructor(
    readonly driver: Driver<unknown>,
    readonly maxWaitMs: number,
    readonly afterBegin?: (handle: never) => unknown,
  ) {
    this.key = driver[ROUTER] ?? this;
    const stated = Object.entries<unknown>(driver.rules ?? {}).filter(([, rule]) => rule !== undefined);
    this.rules = { ...DEFAULT_RULES, ...Object.fromEntries(stated) };
  }

  /**
   * Returns this driver's handle in `transaction`. If another driver on the same router began that, the router
   * makes one.
   */
  handleIn(transaction: OnConnection | undefined): unknown {
    const { driver } = this;
    if (!transaction) return driver.handle;
    const { manager, handle, route } = transaction.connection;
    const router = driver[ROUTER];
    return router && manager.driver !== driver ? router.handleFor(driver.handle, route) : handle;
  }

  /**
   * Records that the `enclosing` transactions wait for one more connection, and returns the function that ends the
   * wait. It throws if every connection then belongs to a transaction that is waiting for another.
   */
  trackNestedWait(enclosing: readonly Enclosing[], where: string): () => void {
    const blocked = blockedByKey.get(this.key) ?? new Map<Enclosing, number>();
    blockedByKey.set(this.key, blocked);
    const count = (change: number): void => {
      for (const transaction of enclosing) {
        const waits = (blocked.get(transaction) ?? 0) + change;
        if (waits > 0) blocked.set(transaction, waits);
        else blocked.delete(transaction);
      }
    };
    count(1);
    const size = this.driver.maxConnections ?? Infinity;
    if ([...blocked.keys()].filter(({ isActive }) => isActive).length < size) return () => count(-1);
    count(-1);
    throw pointAtCaller(
      new PoolExhaustedError(
        `${where}: the pool is exhausted. Each of its ${size} connections belongs to a transaction that waits ` +
          `for a nested 'new' one. Join the transaction, use db.afterCommit(), or allow more connections.`,
      ),
    );
  }
}
