import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { ignore } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import { waitFor, type StartWait } from '../scope/wait.js';
import { SET_READ_ONLY } from './defaults.js';
import { ROUTER, type BeginOptions, type Driver, type Execute, type Guard } from './driver.js';
import {
  AfterCommitError,
  CommitUnknownError,
  PoolExhaustedError,
  TransactionRolledBackError,
} from './errors.js';
import type { Outcome, Transaction } from './transaction.js';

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
  /** How the driver's `begin` settled. */
  private settled: Promise<Failure | undefined> | undefined;

  constructor(
    private readonly driver: Driver<unknown>,
    private readonly transaction: Transaction,
    private readonly method: string,
  ) {}

  begin(guard: Guard, readOnly: boolean | undefined, cancellation: Cancellation | undefined): Promise<void> {
    const { maxWaitMs } = this.transaction.connection;
    const start: StartWait<undefined> = (resolve, reject) => {
      // Through a promise, since a driver may call back at once and a wait must not end before it has begun.
      new Promise<undefined>((begun, failed) => {
        this.settled = this.callDriver(this.optionsFor(guard, readOnly), begun, failed);
      }).then(resolve, reject);
      return () => this.abandon();
    };
    const timedOut = (): Error =>
      new PoolExhaustedError(
        `${this.method}: got no connection within ${maxWaitMs} ms (maxWaitMs). The pool is exhausted, or the database doesn't answer.`,
      );
    return waitFor(start, maxWaitMs, timedOut, cancellation);
  }

  /** Commits or rolls back, and tells how that went. */
  async finish(intended: Outcome): Promise<Outcome> {
    const { commits, failure } = intended;
    const { connection, afterCommit } = this.transaction;
    const turn = connection.takeTurn();
    if (turn) await turn;
    this.decide(commits);
    connection.endTurn();
    const problem = await this.settled;
    if (!problem || problem.error instanceof RollbackRequest) return intended;

    const { error } = problem;
    if (error instanceof CommitUnknownError) return { commits: false, failure: problem, isUnknown: true };
    // A failed rollback has kept nothing either.
    if (!commits) return { commits, failure: failure && { error: chain(failure.error, error) } };
    if (error instanceof AfterCommitError) {
      afterCommit.unshift(() => Promise.reject(error.cause));
      return intended;
    }
    if (error instanceof TransactionRolledBackError || connection.rules.isCommitRefusal(error))
      return { commits: false, failure: problem };
    const message = 'COMMIT got no clear answer, so the transaction may or may not have committed.';
    const unknown = new CommitUnknownError(message, { cause: error });
    return { commits: false, failure: { error: unknown }, isUnknown: true };
  }

  /** A connection that comes after all goes straight back. One that is silent would never leave the pool. */
  private abandon(): void {
    this.isAbandoned = true;
    this.decide(false);
    this.transaction.connection.interrupts?.destroy();
  }

  private optionsFor(guard: Guard, readOnly: boolean | undefined): BeginOptions {
    const { connection } = this.transaction;
    return {
      isolation: connection.isolation,
      readOnly,
      guard,
      transaction: this.transaction,
      onConnect: (interrupts) => {
        if (this.isAbandoned) throw new RollbackRequest();
        connection.interrupts = interrupts;
      },
      setRoute: this.driver[ROUTER] && ((target) => void (connection.route = target)),
    };
  }

  private async callDriver(
    options: BeginOptions,
    begun: (nothing: undefined) => void,
    failed: (error: unknown) => void,
  ): Promise<Failure | undefined> {
    const { driver, transaction } = this;
    const { connection } = transaction;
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
      begun(undefined);
      if (!(await this.decision)) throw new RollbackRequest();
    };

    let problem: Failure | undefined;
    try {
      await driver.begin(run, options);
    } catch (error) {
      problem = { error };
    }
    // The connection is someone else's now.
    connection.interrupts = undefined;
    if (transaction.state === 'active') {
      // It didn't begin, or the driver ended it while the body was running.
      connection.lost ??= problem ?? {
        error: new TypeError("A driver's begin must call run, and wait for it."),
      };
      failed(connection.lost.error);
      transaction.setRollbackOnly('its driver ended it early', problem);
    }
    return problem;
  }
}
