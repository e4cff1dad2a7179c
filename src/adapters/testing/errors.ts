import { pointAtCaller } from '../../core/stack.js';
import { PoolExhaustedError, TransactionEndedError } from '../../transactions/errors.js';

export function notStartedError(): Error {
  return pointAtCaller(new Error('sandbox: it has not started. Await start(), and see whether that fails.'));
}

export function rolledBackError(): Error {
  return pointAtCaller(
    new TransactionEndedError(
      'sandbox: this work came after rollback(), so it was refused. Await it in its test. To reach the real ' +
        'database, use a pool or client of its own.',
    ),
  );
}

export function lostError(cause: unknown): Error {
  return pointAtCaller(
    new Error(
      'sandbox: its transaction has ended on the server, so it refuses all work until the next start(). If a ' +
        "statement committed it, the test's earlier writes are permanent.",
      {
        cause,
      },
    ),
  );
}

export function undoneError(): Error {
  return pointAtCaller(
    new Error(
      'sandbox: a rollback undid writes that a real database would have kept, so later results of this test may ' +
        "be wrong. They were made while a transaction was open but outside it: with 'new' or 'suspend', or " +
        'through a handle that takes no part in it. Run this test without a sandbox.',
    ),
  );
}

export function noTurnError(ms: number): Error {
  return pointAtCaller(
    new PoolExhaustedError(
      `sandbox: work waited ${ms} ms (maxWaitMs) for the one connection. A transaction has that until its end, ` +
        `so it must not wait for other work: a detached call, a request, or a lock whose holder needs the database.`,
    ),
  );
}

export function abortedAroundError(cause: unknown): Error {
  return pointAtCaller(
    new Error(
      'sandbox: a statement has failed in the transaction around this work, and the one connection runs nothing ' +
        "until that is rolled back. Do this work in db.afterRollback(), or give the statement a 'savepoint'.",
      { cause },
    ),
  );
}

export function refusedError(keyword: string): Error {
  return pointAtCaller(
    new TypeError(
      `sandbox: ${keyword} is refused, since it would begin or end a transaction, and could make the test's ` +
        `writes permanent. Use db.transaction(), or run it before the first start().`,
    ),
  );
}

export function readOnlyError(keyword: string): Error {
  return pointAtCaller(new Error(`sandbox: cannot execute ${keyword} in a read-only transaction.`));
}
