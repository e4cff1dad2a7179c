/** From the weakest to the strongest. */
export const ISOLATIONS = ['read committed', 'repeatable read', 'serializable'] as const;

export type Isolation = (typeof ISOLATIONS)[number];

/** Runs one SQL statement on the transaction's connection, past the guard. */
export type Execute = (sql: string) => PromiseLike<unknown>;

export interface BeginOptions {
  /** One of the three names, so it is safe in SQL. Absent for the database's default. */
  readonly isolation: Isolation | undefined;
  /**
   * Send each of the handle's statements through this. It runs them one at a time, holds them while a savepoint
   * is open, refuses them after the end, and notices those that fail. Given `sql`, it also refuses a BEGIN, COMMIT
   * or ROLLBACK.
   */
  readonly guard: <T>(statement: () => PromiseLike<T>, sql?: string) => Promise<T>;
}

/**
 * Connects `Transactions` to a database library.
 *
 * @example
 * // For a unit test with no database.
 * const accounts = new Map<string, number>();
 * const fake: Driver<typeof accounts> = { handle: accounts, begin: (run) => run(accounts) };
 */
export interface Driver<Handle> {
  /** What `db.current()` gives outside a transaction. */
  readonly handle: Handle;
  /**
   * Begins a transaction and calls `run` once. It commits if that fulfils, and otherwise rolls back and rejects
   * with the same error. Without `execute` there are no savepoints, and no check for an aborted transaction.
   */
  begin(
    run: (handle: Handle, execute?: Execute) => Promise<void>,
    options: BeginOptions,
  ): PromiseLike<unknown>;
  /** The size of the pool. With it, nested transactions that exhaust the pool fail at once. */
  readonly maxConnections?: number | undefined;
}
