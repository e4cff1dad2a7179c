/**
 * A *driver* begins, commits and rolls back with one library. Its *handle* is what users send statements through. The
 * handle passes each statement to the *guard*, which runs them one at a time and refuses those that come too late.
 *
 * The objects, from the outside in:
 *
 * - A `TransactionManager` has the driver and the settings of one `Transactions`.
 * - A `Block` is the context manager that `db.transaction()` returns. Entering it makes a *participant*, by the rules in
 *   propagation.ts: an attempt, a savepoint or a joined call.
 * - A `Transaction` is what commits or rolls back as a whole. It is either an `Attempt`, which is outermost, or a
 *   `Savepoint`, which is nested in another transaction. A retry is another attempt.
 * - A `JoinedCall` takes part in a transaction. If it fails, it makes that *rollback-only*: unable to commit.
 * - A `Connection` is one call of the driver's `begin`. An attempt has one, and its savepoints share it.
 *
 * Async work finds its participant, its *context*, in the async-local scope. A `'new'` or `'suspend'` call sets that
 * context aside, or *suspends* it. Work is *late* if its transaction has ended.
 */
export type { Driver } from './driver.js';
export {
  AfterCommitError,
  CommitUnknownError,
  mayHaveCommitted,
  PoolExhaustedError,
  TransactionEndedError,
  TransactionRolledBackError,
} from './errors.js';
export type { TransactionOptions } from './options.js';
export { transactional } from './transactional.js';
export { Transactions } from './transactions.js';
