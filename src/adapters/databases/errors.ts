/** What several drivers have to report. */
import type { Failure } from '../../core/protocol.js';
import { CommitUnknownError, rolledBack } from '../../transactions/errors.js';

export function brokeBeforeCommit(reason?: Failure): Error {
  return rolledBack('its connection broke before COMMIT', reason);
}

export function answeredWithRollback(): Error {
  return rolledBack('the server answered COMMIT with ROLLBACK');
}

export function silentConnectionError(): Error {
  return new Error('The connection was closed, since it did not answer.');
}

/** A stream would run on past the end, and its failure would go unnoticed. */
export function refusedStreamError(): TypeError {
  return new TypeError("A transaction's handle takes no stream.");
}

export function earlyCommitError(options?: ErrorOptions): CommitUnknownError {
  return new CommitUnknownError(
    'A statement ended the transaction by itself, as DDL or COMMIT in a stored procedure does. What was ' +
      'written before it may have committed.',
    options,
  );
}
