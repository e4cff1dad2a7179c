import type { Failure } from '../core/protocol.js';
import type { Cancellation } from '../scope/cancellation.js';
import { pointIfDeadline } from '../scope/deadline-stack.js';
import { abandonmentIn } from '../scope/left-behind.js';
import { currentScope } from '../scope/storage.js';
import { withTimeLimit } from '../scope/wait.js';
import type { Connection } from './connection.js';
import type { Execute, FailureScope } from './driver.js';
import { endedError, refusedStatementError, rolledBack } from './errors.js';
import { GracePeriod } from './grace-period.js';
import type { TransactionOptions } from './options.js';
import { SavepointQueue } from './savepoint-queue.js';

export type Hook = () => unknown;

/** Whether a transaction commits, and if not, what its call throws. */
export interface Outcome {
  readonly commits: boolean;
  readonly failure?: Failure;
  /** The failure came with no word on whether it committed. */
  readonly isUnknown?: boolean;
}

const NO_EXECUTE: Execute = () => Promise.resolve();

/** What commits or rolls back as a whole: an outermost transaction, or one nested in it under a savepoint. */
export class Transaction {
  /** `committing` lasts while its COMMIT or RELEASE is under way. */
  state: 'active' | 'committing' | 'committed' | 'rolled back' | 'unknown' = 'active';
  readonly root: Transaction;
  readonly afterCommit: Hook[] = [];
  readonly afterRollback: Hook[] = [];
  readonly grace = new GracePeriod();
  /** On the outermost one: the after-rollback hooks that its savepoints have started. */
  runningHooks: Promise<unknown> | undefined;
  failedStatement: Failure | undefined;
  private rollbackOnly: { readonly why: string; readonly reason: Failure | undefined } | undefined;
  /** Statements, savepoints and joined calls that have started their work and not finished it. */
  private unfinished = 0;
  private onDrained: (() => void) | undefined;
  private readonly awaitingEnd: (() => void)[] = [];
  private readonly queue: SavepointQueue;

  constructor(
    readonly connection: Connection,
    readonly parent?: Transaction,
  ) {
    this.root = parent?.root ?? this;
    this.queue = new SavepointQueue(connection.maxWaitMs);
  }

  get isActive(): boolean {
    return this.state === 'active' && (this.parent?.isActive ?? true);
  }

  /** Whether its writes are known to be gone, by its own rollback or by that of a transaction around it. */
  get isUndone(): boolean {
    return this.state === 'rolled back' || (this.parent?.isUndone ?? false);
  }

  refuseIfEnded(): void {
    if (!this.isActive) throw endedError();
  }

  /** It will roll back whatever its body returns. */
  setRollbackOnly(why: string, reason?: Failure): void {
    this.rollbackOnly ??= { why, reason };
  }

  startWork(): void {
    this.unfinished++;
  }

  finishWork(): void {
    if (--this.unfinished > 0 || !this.onDrained || this.state !== 'active') return;
    // At once, so that nothing new starts before the waiter resumes.
    this.state = 'committing';
    this.onDrained();
  }

  /**
   * One function with plain awaits, since that is what keeps the caller in the stack of the statement's error.
   *
   * @param cancellation That of the transactional call that sends the statement.
   */
  async runStatement<T>(
    statement: () => PromiseLike<T>,
    sql: string | undefined,
    cancellation: Cancellation | undefined,
  ): Promise<T> {
    const { connection } = this;
    this.refuseIfEnded();
    const abandonment = abandonmentIn(currentScope());
    const refused = typeof sql === 'string' && connection.rules.refusedStatement(sql);
    if (refused) throw refusedStatementError(refused);

    let hasConnection = false;
    let stopListening: (() => void) | undefined;
    let cancelled: (Failure & { readonly finish: () => Promise<void> }) | undefined;
    this.startWork();
    try {
      if (!this.queue.tryTake()) await this.waitForSavepoint('A statement');
      const turn = connection.takeTurn();
      this.queue.release();
      if (turn) await turn;
      hasConnection = true;

      this.refuseIfEnded();
      connection.refuseIfLost();
      // A body that a failed runner has left behind is still inside its caller's transaction, but no part of it.
      const leftBehind = abandonment?.check();
      if (leftBehind) throw leftBehind.error;
      stopListening = this.watchForAbort(cancellation, (error) => {
        if (connection.interrupts?.cancel) cancelled = { error, finish: connection.cancelStatement() };
      });
      try {
        const answer = await statement();
        // An interrupted statement may answer with what it has.
        if (cancelled) throw cancelled.error;
        return answer;
      } catch (error) {
        stopListening?.();
        await cancelled?.finish();
        await this.noteFailure(error);
        throw cancelled ? pointIfDeadline(cancelled.error) : error;
      }
    } finally {
      stopListening?.();
      if (cancelled) await cancelled.finish();
      if (hasConnection) connection.endTurn();
      this.finishWork();
    }
  }

  /** Waits until no savepoint is open, then holds all other work of this transaction until `closeSavepoint`. */
  async openSavepoint(savepoint: { readonly isOpen: boolean }, where: string): Promise<void> {
    this.startWork();
    try {
      if (!this.queue.tryTake()) await this.waitForSavepoint(where);
      this.queue.savepoint = savepoint;
    } catch (error) {
      this.finishWork();
      throw error;
    }
  }

  closeSavepoint(): void {
    this.queue.release();
    this.finishWork();
  }

  /** Closes the transaction to new work, and decides whether it commits. */
  async prepare(
    failure: Failure | undefined,
    result: unknown,
    rollbackIf: TransactionOptions['rollbackIf'],
  ): Promise<Outcome> {
    try {
      if (!failure && !(rollbackIf && (await rollbackIf(result)))) {
        if (this.unfinished > 0 && !this.rollbackOnly) await this.drain();
        if (this.rollbackOnly) throw rolledBack(this.rollbackOnly.why, this.rollbackOnly.reason);
        this.connection.refuseIfLost();
        this.state = 'committing';
        if (this.failedStatement) await this.checkCanCommit();
        return { commits: true };
      }
    } catch (error) {
      failure = { error };
    }
    this.end('rolled back');
    return { commits: false, failure };
  }

  end(state: 'committed' | 'rolled back' | 'unknown'): void {
    this.state = state;
    this.onDrained = undefined;
    for (const resume of this.awaitingEnd.splice(0)) resume();
  }

  untilEnded(): Promise<void> {
    return new Promise((resolve) => this.awaitingEnd.push(resolve));
  }

  /** Calls `stop` if the statement that is about to be sent must be cancelled, and throws if it must not be sent. */
  private watchForAbort(
    cancellation: Cancellation | undefined,
    stop: (reason: unknown) => void,
  ): (() => void) | undefined {
    const onAbort = (error: unknown): void => {
      this.setRollbackOnly('a call in it was aborted', { error });
      this.grace.end();
      stop(error);
    };
    const aborted = cancellation?.check();
    if (!aborted) return this.connection.interrupts?.cancel && cancellation?.onAbort(onAbort);
    if (this.grace.isOver) throw pointIfDeadline(aborted.error);
    return this.grace.spend(() => onAbort(aborted.error));
  }

  /** The savepoint may in turn be waiting for this work, in a way that the wait graph doesn't show. */
  private async waitForSavepoint(where: string): Promise<void> {
    if (await this.queue.wait(where)) return;
    const why = `work waited ${this.connection.maxWaitMs} ms for a savepoint to close (maxWaitMs)`;
    this.setRollbackOnly(why);
    throw rolledBack(why);
  }

  private async noteFailure(error: unknown): Promise<void> {
    const { connection } = this;
    const { rules, execute = NO_EXECUTE } = connection;
    let scope: FailureScope = 'transaction';
    try {
      if (!this.failedStatement || !rules.isRepeatedFailure(error)) this.failedStatement = { error };
      if (!connection.lost) scope = await rules.failureScope(error, execute);
    } catch {
      // A transaction that can't be asked can't be trusted.
    }
    if (scope === 'transaction') connection.lost ??= { error };
    if (scope === 'savepoint') this.setRollbackOnly('a statement in it failed, but may have run', { error });
  }

  /** To commit now would keep half of a call that nobody awaited. */
  private async drain(): Promise<void> {
    const { maxWaitMs: ms } = this.connection;
    try {
      await withTimeLimit(new Promise<void>((resolve) => (this.onDrained = resolve)), ms, () => undefined);
    } catch {
      this.setRollbackOnly(
        `work that nobody awaited was still using it ${ms} ms after its body returned. ` +
          `Await that work, or start it with db.afterCommit() or detached()`,
      );
    }
  }

  private async checkCanCommit(): Promise<void> {
    const { connection, parent } = this;
    try {
      await connection.inTurn(() => {
        parent?.refuseIfEnded();
        return connection.rules.checkCanCommit(connection.execute ?? NO_EXECUTE);
      });
    } catch {
      throw rolledBack('a statement in it failed, and the error was caught', this.failedStatement);
    }
  }
}
