/** From the weakest to the strongest. */
export const ISOLATIONS = ['read committed', 'repeatable read', 'serializable'] as const;

export type Isolation = (typeof ISOLATIONS)[number];

/** Runs one SQL statement on the transaction's connection, past the guard. */
export type Execute = (sql: string) => PromiseLike<unknown>;

/**
 * Surrounds one statement. It runs statements one at a time, holds them while a savepoint is open, refuses them
 * after the end, and notices those that fail. Given `sql`, it also refuses what would end the transaction.
 */
export type Guard = <T>(statement: () => PromiseLike<T>, sql?: string) => Promise<T>;

/** How to interrupt a connection that doesn't answer. */
export interface Interrupts {
  /**
   * Asks the server to cancel the running statement. Nothing else is sent until this settles, so it must fulfil
   * only when the request can no longer hit a later statement. If it rejects, the connection is destroyed.
   */
  cancel?(): PromiseLike<unknown>;
  /** Closes the connection at once, so that what is running on it rejects and the pool replaces it. */
  destroy(): void;
}

export interface BeginOptions {
  /** One of the three names, so it is safe in SQL. Absent for the database's default. */
  readonly isolation: Isolation | undefined;
  /** Only a driver with `beginsReadOnly` needs to read it. */
  readonly readOnly?: boolean | undefined;
  /** Send each of the handle's statements through this. */
  readonly guard: Guard;
  /**
   * Call it once you have a connection, before BEGIN. It throws if the caller has stopped waiting: then give the
   * connection back.
   */
  readonly onConnect?: ((interrupts: Interrupts) => void) | undefined;
  /**
   * Tells the driver's router where this transaction's statements go.
   * @internal
   */
  readonly setRoute?: ((target: unknown) => void) | undefined;
  /**
   * The `Transaction` that is beginning. By it a sandbox tells which work runs inside this one.
   * @internal
   */
  readonly transaction?: object | undefined;
}

/** What a failed statement takes with it: nothing more, the innermost savepoint if there is one, or everything. */
export type FailureScope = 'statement' | 'savepoint' | 'transaction';

/** What differs among databases. */
export interface DatabaseRules {
  /** The isolation of a transaction that asked for none. */
  readonly defaultIsolation: Isolation;
  /** Whether the transaction lost to another, so that `retries` should run it again. */
  readonly isConflict: (error: unknown) => boolean;
  /** Whether this answer to COMMIT makes it certain that nothing was committed. */
  readonly isCommitRefusal: (error: unknown) => boolean;
  /** Asked as soon as a statement has failed, before the next is sent. A rejection means `'transaction'`. */
  readonly failureScope: (error: unknown, execute: Execute) => FailureScope | PromiseLike<FailureScope>;
  /** Asked at the end of a transaction or savepoint in which a statement failed. Rejects if it can't commit. */
  readonly checkCanCommit: (execute: Execute) => PromiseLike<unknown> | undefined;
  /** Whether the error only repeats that an earlier statement failed. */
  readonly isRepeatedFailure: (error: unknown) => boolean;
  /** The SQL for savepoints, or `false` if the database has none. */
  readonly savepoints: false | Readonly<Record<'create' | 'release' | 'rollBack', (name: string) => string>>;
  /** The keyword of a statement in `sql` that would begin or end a transaction, if there is one. */
  readonly refusedStatement: (sql: string) => string | undefined;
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
  /** Whether `begin` honours `readOnly`. If not, `SET TRANSACTION READ ONLY` is sent through `execute`. */
  readonly beginsReadOnly?: boolean | undefined;
  /** How the database behaves. Each rule that is left out has its default, from defaults.ts. */
  readonly rules?: Partial<DatabaseRules> | undefined;
  /**
   * Set by the built-in drivers whose handle follows the current transaction. A spread passes it on.
   * @internal
   */
  readonly [ROUTER]?: object | undefined;
}

/**
 * A symbol, since a user's driver may have members of any name.
 * @internal
 */
export const ROUTER = Symbol.for('context-decorators.router');
