import { causesOf } from '../../transactions/causes.js';
import type { DatabaseRules } from '../../transactions/driver.js';

const WRITE_CONFLICT = 112;

export const mongodbRules: DatabaseRules = {
  // A transaction reads from one snapshot.
  defaultIsolation: 'repeatable read',
  isConflict: (error) => causesOf(error).some((each) => each.code === WRITE_CONFLICT || isTransient(each)),
  // Only the server's errors have a number. The client also puts the label on some of its own.
  isCommitRefusal: (error) =>
    causesOf(error).some((each) => typeof each.code === 'number' && isTransient(each)),
  // The server aborts at most errors, and after any other a part of the operation may have been applied.
  failureScope: () => 'transaction',
  checkCanCommit: () => undefined,
  isRepeatedFailure: () => false,
  savepoints: false,
  refusedStatement: (command) => /^(commit|abort|prepare)Transaction$/.exec(command)?.[0],
};

/** MongoDB's word for "nothing was committed, and another attempt may succeed". */
function isTransient({ errorLabels }: Record<PropertyKey, unknown>): boolean {
  return Array.isArray(errorLabels) && errorLabels.includes('TransientTransactionError');
}
