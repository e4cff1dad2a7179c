/**
 * A *driver* begins, commits and rolls back with one library, and its *handle* is what users send statements
 * through. Each statement passes the *guard*, which runs them in turn and refuses those that come too late.
 *
 * A transactional call is a *participant*, of one of three kinds. An *attempt* is an outermost transaction on a
 * connection of its own; a retry is another attempt. A *savepoint* is nested in a transaction, and can roll back
 * alone. A *joined call* takes part in either, and makes that *rollback-only* if it fails. `Transaction` is the
 * state of an attempt or a savepoint.
 *
 * Async work finds its participant, its *context*, in the async-local scope. A `'new'` or `'suspend'` call sets the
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
