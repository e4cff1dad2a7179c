export type { Driver } from './driver.js';
export {
  AfterCommitError,
  CommitUnknownError,
  PoolExhaustedError,
  TransactionEndedError,
  TransactionRolledBackError,
} from './errors.js';
export { mayHaveCommitted } from './may-have-committed.js';
export type { TransactionOptions } from './options.js';
export { transactional } from './transactional.js';
export { Transactions } from './transactions.js';
