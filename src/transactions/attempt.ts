import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { Cancellation, currentCancellation, withCancellation } from '../scope/cancellation.js';
import { currentScope, runInScope, runWithEntry, withEntry } from '../scope/storage.js';
import { withUnit, type UnitOfWork } from '../scope/unit-of-work.js';
import { Connection } from './connection.js';
import type { Database } from './database.js';
import { DriverCall } from './driver-call.js';
import { AfterCommitError, CommitUnknownError, rolledBack } from './errors.js';
import { Level, type Verdict } from './level.js';
import type { TransactionOptions } from './options.js';
import { placeIn, type Participant, type Place } from './place.js';
import { isConflict } from './sql.js';

/** One attempt at an outermost transaction, from the wait for its connection to its after-commit hooks. */
export class Attempt implements Participant, UnitOfWork {
  readonly level: Level;
  readonly cancellation = new Cancellation(currentCancellation());
  private readonly driverCall: DriverCall;
  private readonly releases: ((hasFailed: boolean) => Promise<void>)[] = [];

  constructor(
    readonly database: Database,
    suspended: Place | undefined,
    private readonly options: TransactionOptions,
  ) {
    this.level = new Level(new Connection(options.isolation, database.maxWaitMs, suspended));
    this.driverCall = new DriverCall(database, this.level);
  }

  get isOpen(): boolean {
    return this.level.isLive;
  }

  onEnd(release: (hasFailed: boolean) => Promise<void>): void {
    this.releases.push(release);
  }

  async begin(where: string): Promise<this> {
    try {
      await this.driverCall.begin((statement, sql) => this.guard(statement, sql), this.cancellation, where);
      return this;
    } catch (error) {
      this.cancellation.end();
      throw error;
    }
  }

  around<R>(body: () => R): R {
    const scope = withUnit(this, withCancellation(this.cancellation, currentScope()));
    return runInScope(withEntry(this.database, this, scope), body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    const { level } = this;
    const verdict = this.unlessAborted(
      await level.judge(asOwnFailure(bodyFailure), result, this.options.rollbackIf),
    );
    const { keep: hasCommitted, failure } = await this.driverCall.finish(verdict);
    level.end(hasCommitted ? 'kept' : 'undone');
    this.cancellation.end();

    const releaseErrors = this.releases.length > 0 ? await this.releaseAll(failure !== undefined) : [];
    if (failure) throw releaseErrors.reduce(chain, failure.error);
    if (hasCommitted && level.hooks.length > 0) await this.runHooks(result);
  }

  /** Whether it is known to have rolled back, over something that another attempt may not meet. */
  lostConflict(error: unknown): boolean {
    if (this.level.state !== 'undone' || error instanceof CommitUnknownError) return false;
    // The body may have put an error of its own in place of the statement's.
    return isConflict(error) || isConflict(this.level.failedStatement?.error);
  }

  /** A statement belongs to the level of the code that sends it, whichever level gave out the handle. */
  private guard<T>(statement: () => PromiseLike<T>, sql: string | undefined): Promise<T> {
    let place = placeIn(this.database);
    while (place && place.level.connection !== this.level.connection)
      place = place.level.connection.suspended;
    if (place?.level.isLive) place.noteWork?.();
    return (place ?? this).level.runStatement(statement, sql);
  }

  private unlessAborted(verdict: Verdict): Verdict {
    const aborted = verdict.keep && this.cancellation.check();
    return aborted ? { keep: false, failure: aborted } : verdict;
  }

  private async releaseAll(hasFailed: boolean): Promise<unknown[]> {
    const releases = await Promise.allSettled(this.releases.map((release) => release(hasFailed)));
    return releases.flatMap((release): unknown[] => (release.status === 'rejected' ? [release.reason] : []));
  }

  private async runHooks(result: unknown): Promise<void> {
    const errors: unknown[] = [];
    const { suspended } = this.level.connection;
    for (const hook of this.level.hooks) {
      try {
        // A call that nobody awaited may have outlived the transaction that it came from.
        const place = suspended?.level.isLive ? suspended : undefined;
        await runWithEntry(this.database, place, async () => await hook());
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw new AfterCommitError(errors, result);
  }
}

/** From a nested transaction these errors are true, but from this one they would claim a commit that never was. */
function asOwnFailure(failure: Failure | undefined): Failure | undefined {
  const misleads = failure?.error instanceof AfterCommitError || failure?.error instanceof CommitUnknownError;
  return misleads ? { error: rolledBack('another transaction inside it failed', failure) } : failure;
}
