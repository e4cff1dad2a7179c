import { isObject } from '../core/thenable.js';

/** From the weakest to the strongest. Only a server's setting or a library's own transaction has the first. */
export const ISOLATIONS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'] as const;

export type Isolation = (typeof ISOLATIONS)[number];

/** Runs one SQL statement on the transaction's connection, past the guard. */
export type Execute = (sql: string) => PromiseLike<unknown>;

/** Returns the rows in what `execute` has returned, which is `{ rows }`, `[rows, fields]` or the rows themselves. */
export function rowsOf(answer: unknown): Record<string, unknown>[] {
  const rows: unknown = Array.isArray(answer)
    ? Array.isArray(answer[0])
      ? answer[0]
      : answer
    : isObject(answer) && answer.rows;
  if (Array.isArray(rows)) return rows as Record<string, unknown>[];
  throw new TypeError("A driver that passes a sessionId needs an execute that returns the statement's rows.");
}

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
  /** The server's number for this session, or 0 if that is unknown. Without it, the server is asked no questions. */
  readonly sessionId?: number | undefined;
}

export interface BeginOptions {
  /** One of the names above, so it is safe in SQL. Absent for the database's default. */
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
   * Replaces the driver's rules for this transaction, where they depend on the session's settings.
   * @internal
   */
  readonly setRules?: ((rules: DatabaseRules) => void) | undefined;
  /**
   * Tells the driver's router where this transaction's statements go.
   * @internal
   */
  readonly setRoute?: ((target: unknown) => void) | undefined;
  /**
   * The `Attempt` that is beginning. A sandbox uses it to tell which work runs inside this transaction.
   * @internal
   */
  readonly transaction?: object | undefined;
}

/** What is undone when a statement fails: only itself, the innermost savepoint if there is one, or everything. */
export type FailureScope = 'statement' | 'savepoint' | 'transaction';

/** Asks, on another connection, whether a transaction has ended. It ends one whose COMMIT never arrived. */
export type HasEnded = (execute: Execute) => PromiseLike<boolean>;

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
  /** At repeatable read: whether a statement reads from the transaction's snapshot, or only fixes that. */
  readonly snapshotUse?: ((sql: string) => 'reads' | 'takes' | undefined) | undefined;
  /** Whether the statement that `sessionId` sent `ageMs` ago waits for this transaction, directly or through others. */
  readonly isBlocking?:
    ((execute: Execute, sessionId: number, ageMs: number) => PromiseLike<boolean>) | undefined;
  /** Asked before a COMMIT under a lock. If the COMMIT gets no clear answer, the returned function is polled. */
  readonly identify?: ((execute: Execute, sessionId: number) => PromiseLike<HasEnded>) | undefined;
  /**
   * Whether the server has been running some COMMIT for at least `ageMs`. It names no session, since a pooler hides that.
   * @internal
   */
  readonly isAnyCommitRunning?: ((execute: Execute, ageMs: number) => PromiseLike<boolean>) | undefined;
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
  /** What `db.current()` returns outside a transaction. */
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
  /** Where `@idempotent` keeps its records. */
  readonly records?: RecordStore | undefined;
  /**
   * Set by the built-in drivers whose handle follows the current transaction. A spread passes it on.
   * @internal
   */
  readonly [ROUTER]?:
    | { handleFor(plain: unknown, route: unknown): unknown; readonly onBegin: (() => unknown) | undefined }
    | undefined;
}

/**
 * The key of a driver's router. It is a symbol, since a user's driver may have members of any name.
 * @internal
 */
export const ROUTER = Symbol.for('context-decorators.router');

// What a driver offers so that `@idempotent` can keep the record of a call in that call's own transaction

export interface RecordClaim {
  /** A digest of the operation, the scope and the key, as 64 hex digits. */
  readonly id: string;
  /** A digest of what must be the same on a repeat, as 64 hex digits. */
  readonly fingerprint: string;
  readonly ttlMs: number;
}

export interface StoredRecord {
  readonly fingerprint: string;
  /** It is `null` while the call that has claimed the record is still running. */
  readonly result: string | null;
}

/** Each method gets `db.current()`, and must send its statements through that, so that they join the transaction. */
export interface RecordStore<Handle = unknown> {
  /** Creates the table, unless it exists. */
  create(handle: Handle): PromiseLike<unknown>;
  /**
   * Returns the record with this id, if one has not expired. Otherwise it writes one, and returns `undefined`. While
   * another transaction has written that id and not ended, it waits, rejects with a conflict, or returns a record
   * with no result.
   */
  claim(claim: RecordClaim, handle: Handle): PromiseLike<StoredRecord | undefined>;
  /** Adds the result, which is ASCII text, to the record that this transaction has claimed. */
  save(id: string, result: string, handle: Handle): PromiseLike<unknown>;
  /** Deletes at most `limit` expired records, and waits for none that is in use. */
  sweep?(limit: number, handle: Handle): PromiseLike<unknown>;
  /**
   * Undoes a claim after a rollback, for the fake driver, which has no database to do that.
   * @internal
   */
  forget?(id: string): void;
}
