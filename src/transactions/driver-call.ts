import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { ignore } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import { waitFor } from '../scope/wait.js';
import type { Database } from './database.js';
import type { BeginOptions, Execute } from './driver.js';
import {
  AfterCommitError,
  CommitUnknownError,
  PoolExhaustedError,
  TransactionRolledBackError,
} from './errors.js';
import type { Level, Verdict } from './level.js';
import { isRefusal } from './sql.js';

/**
 * Splits the driver's one callback into a begin and a finish: the callback only waits for the verdict. So a
 * transaction can surround a generator or a subscription, and no library gets to replace the body's error.
 */
export class DriverCall {
  private decide: (keep: boolean) => void = ignore;
  private readonly decision = new Promise<boolean>((resolve) => (this.decide = resolve));
  /** What the callback throws to make the driver roll back. */
  private rollbackRequest: Error | undefined;
  /** How the driver's `begin` settled. */
  private settled: Promise<Failure | undefined> | undefined;

  constructor(
    private readonly database: Database,
    private readonly level: Level,
  ) {}

  async begin(guard: BeginOptions['guard'], cancellation: Cancellation, where: string): Promise<void> {
    const { database, level } = this;
    const stopTracking = database.trackWait(level.connection, where);
    try {
      await waitFor<undefined>(
        (resolve, reject) => {
          // Through a promise, since a driver may call back at once and a wait must not end before it has begun.
          new Promise<undefined>((begun, failed) => {
            this.settled = this.callDriver(guard, begun, failed);
          }).then(resolve, reject);
          // A connection that comes after all goes straight back.
          return () => this.decide(false);
        },
        database.maxWaitMs,
        () =>
          new PoolExhaustedError(
            `${where}: got no connection within ${database.maxWaitMs} ms (maxWaitMs). The pool is exhausted, or the database doesn't answer.`,
          ),
        cancellation,
      );
    } finally {
      stopTracking();
    }
  }

  /** Commits or rolls back, and tells how that went. */
  async finish(verdict: Verdict): Promise<Verdict> {
    const { keep, failure } = verdict;
    const { busy } = this.level.connection;
    if (busy) await busy;
    this.decide(keep);
    const problem = await this.settled;
    if (!problem || (!keep && problem.error === this.rollbackRequest)) return verdict;
    // A failed rollback has kept nothing either.
    if (!keep) return { keep, failure: failure && { error: chain(failure.error, problem.error) } };

    const { error } = problem;
    if (error instanceof AfterCommitError) {
      this.level.hooks.unshift(() => Promise.reject(error.cause));
      return verdict;
    }
    if (error instanceof TransactionRolledBackError || isRefusal(error))
      return { keep: false, failure: problem };
    const message = 'COMMIT got no clear answer, so the transaction may or may not have committed.';
    return { keep: false, failure: { error: new CommitUnknownError(message, { cause: error }) } };
  }

  private async callDriver(
    guard: BeginOptions['guard'],
    begun: (nothing: undefined) => void,
    failed: (error: unknown) => void,
  ): Promise<Failure | undefined> {
    const { connection } = this.level;
    let hasRun = false;
    const run = async (handle: unknown, execute?: Execute): Promise<void> => {
      if (hasRun)
        throw new TypeError("A driver's begin must call run only once. To retry, use the retries option.");
      hasRun = true;
      connection.handle = handle;
      connection.execute = execute;
      begun(undefined);
      if (!(await this.decision))
        throw (this.rollbackRequest = new Error('The transaction is rolling back.'));
    };

    let problem: Failure | undefined;
    try {
      await this.database.driver.begin(run, { isolation: connection.isolation, guard });
    } catch (error) {
      problem = { error };
    }
    if (this.level.state === 'open') {
      // It didn't begin, or the driver ended it while the body was running.
      failed(problem ? problem.error : new TypeError("A driver's begin must call run, and wait for it."));
      this.level.doom('its driver ended it early', problem);
    }
    return problem;
  }
}
