import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { ignore } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import { waitFor, type StartWait } from '../scope/wait.js';
import { SET_READ_ONLY } from './defaults.js';
import { ROUTER, type BeginOptions, type Execute, type Guard } from './driver.js';
import { codeOf, CommitUnknownError, PoolExhaustedError } from './errors.js';
import type { CallOptions } from './options.js';
import type { Transaction, TransactionOutcome } from './transaction.js';

/** What the callback throws to make the driver roll back. Only the driver sees it. */
class RollbackRequest extends Error {
  override readonly message = 'The transaction is rolling back.';
}

/**
 * Splits the driver's one callback into a begin and a finish: the callback only waits for the decision. So a
 * transaction can surround a generator or a subscription, and no library gets to replace the body's error.
 */
export class DriverCall {
  private decide: (commits: boolean) => void = ignore;
  private readonly decision = new Promise<boolean>((resolve) => (this.decide = resolve));
  private isAbandoned = false;
  /** Fails the wait for a connection, until that has ended. */
  private failWait: ((error: unknown) => void) | undefined;
  /** How the driver's `begin` settled. */
  private settled: Promise<Failure | undefined> | undefined;

  constructor(
    private readonly transaction: Transaction,
    private readonly method: string,
  ) {}

  begin(guard: Guard, options: CallOptions, cancellation?: Cancellation): Promise<void> {
    const { maxWaitMs } = this.transaction.connection.manager;
    let begun: ((nothing: undefined) => void) | undefined;
    const start: StartWait<undefined> = (resolve, reject) => {
      begun = resolve;
      this.failWait = reject;
      return () => this.abandon();
    };
    const timedOut = (): Error =>
      new PoolExhaustedError(
        `${this.method}: got no connection within ${maxWaitMs} ms (maxWaitMs). The pool is exhausted, or the database doesn't answer.`,
      );
    const waiting = waitFor(start, maxWaitMs, timedOut, cancellation);
    // The wait doesn't start after an abort. It is set up first, since a driver may call back at once.
    if (begun) this.settled = this.callDriver(this.optionsFor(guard, options), begun);
    return waiting;
  }

  /** Ends the wait for a connection with `error`. It does nothing once the transaction has begun. */
  refuse(error: unknown): void {
    if (!this.failWait) return;
    this.failWait(error);
    this.abandon();
  }

  /** Commits or rolls back, and tells how that went. */
  finish(intended: TransactionOutcome, cancellation?: Cancellation): Promise<TransactionOutcome> {
    const { connection } = this.transaction;
    const { maxWaitMs } = connection.manager;
    connection.whenQuiet(() => this.decide(intended.commits));
    let answer = this.settled as Promise<Failure | undefined>;
    if (!intended.commits) answer = connection.awaitAnswer(answer, maxWaitMs, cancellation);
    // A COMMIT runs the user's deferred triggers, so it has a limit only after an abort, and a generous one.
    else if (cancellation) answer = connection.awaitAnswer(answer, Infinity, cancellation, maxWaitMs);
    return answer.then(
      (problem) => this.outcomeOf(intended, problem),
      (error: unknown) => this.outcomeOf(intended, { error }),
    );
  }

  private outcomeOf(intended: TransactionOutcome, problem: Failure | undefined): TransactionOutcome {
    const { commits, failure } = intended;
    const { connection, afterCommit } = this.transaction;
    if (!problem || problem.error instanceof RollbackRequest) return intended;

    const { error } = problem;
    const code = codeOf(error);
    if (code === 'ERR_COMMIT_UNKNOWN') return { commits: false, failure: problem, isUnknown: true };
    // A failed rollback has kept nothing either.
    if (!commits) {
      return failure && !connection.isDestroyed
        ? { commits, failure: { error: chain(failure.error, error) } }
        : intended;
    }
    if (code === 'ERR_AFTER_COMMIT') {
      afterCommit.unshift(() => Promise.reject((error as Error).cause));
      return intended;
    }
    if (code === 'ERR_TRANSACTION_ROLLED_BACK' || connection.rules.isCommitRefusal(error))
      return { commits: false, failure: problem };
    const message = 'COMMIT got no clear answer, so the transaction may or may not have committed.';
    const unknown = new CommitUnknownError(message, { cause: error });
    return { commits: false, failure: { error: unknown }, isUnknown: true };
  }

  /** Stops waiting. A connection that comes later is returned, and one that is silent at BEGIN is closed. */
  private abandon(): void {
    this.isAbandoned = true;
    this.decide(false);
    this.transaction.connection.interrupts?.destroy();
  }

  private optionsFor(guard: Guard, { isolation, readOnly }: CallOptions): BeginOptions {
    const { connection } = this.transaction;
    return {
      isolation,
      readOnly,
      guard,
      transaction: this.transaction,
      onConnect: (interrupts) => {
        if (this.isAbandoned) throw new RollbackRequest();
        connection.interrupts = interrupts;
      },
      setRules: (rules) => void (connection.rules = rules),
      setRoute: connection.manager.driver[ROUTER] && ((target) => void (connection.route = target)),
    };
  }

  private async callDriver(
    options: BeginOptions,
    begun: (nothing: undefined) => void,
  ): Promise<Failure | undefined> {
    const { transaction } = this;
    const { connection } = transaction;
    const { driver } = connection.manager;
    let hasRun = false;
    const run = async (handle: unknown, execute?: Execute): Promise<void> => {
      if (hasRun)
        throw new TypeError("A driver's begin must call run only once. To retry, use the retries option.");
      hasRun = true;
      connection.handle = handle;
      connection.execute = execute;
      if (options.readOnly && !driver.beginsReadOnly) {
        if (!execute) throw new TypeError(`${this.method}: this driver has no read-only transactions.`);
        await execute(SET_READ_ONLY);
      }
      this.failWait = undefined;
      begun(undefined);
      if (!(await this.decision)) throw new RollbackRequest();
    };

    let problem: Failure | undefined;
    try {
      await driver.begin(run, options);
    } catch (error) {
      problem = { error };
    }
    // The driver has returned the connection to its pool, so nothing may interrupt it from here on.
    connection.interrupts = undefined;
    if (transaction.state === 'active') {
      // It didn't begin, or the driver ended it while the body was running.
      connection.lost ??= problem ?? {
        error: new TypeError("A driver's begin must call run, and wait for it."),
      };
      this.failWait?.(connection.lost.error);
      transaction.setRollbackOnly('its driver ended it early', problem);
    }
    return problem;
  }
}
