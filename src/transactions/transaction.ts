import type { Failure } from '../core/protocol.js';
import { abandonmentIn } from '../scope/callback-runs.js';
import { pointIfDeadline, type Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import type { Resource } from '../scope/scope.js';
import { currentScope } from '../scope/storage.js';
import { trackWait } from '../scope/wait-graph.js';
import { withTimeLimit } from '../scope/wait.js';
import type { Connection } from './connection.js';
import type { FailureScope } from './driver.js';
import { endedError, refusedStatementError, rolledBack } from './errors.js';
import type { TransactionOptions } from './options.js';

export type Hook = () => unknown;

/** Whether a transaction commits, and if not, what its call throws. */
export interface TransactionOutcome {
  readonly commits: boolean;
  readonly failure?: Failure;
  /** COMMIT got no clear answer, so the transaction may have committed. */
  readonly isUnknown?: boolean;
}

/**
 * The time that statements may still take, in all, once an abort has doomed their transaction. The body may have
 * to undo what a rollback doesn't, such as a session's lock, but must not go on waiting for a row.
 */
const GRACE_MS = 250;

/** What commits or rolls back as a whole: an outermost transaction, or one nested in it under a savepoint. */
export class Transaction {
  /** `committing` lasts while its COMMIT or RELEASE is under way. */
  state: 'active' | 'committing' | 'committed' | 'rolled back' | 'unknown' = 'active';
  /** Whether it and every transaction around it are in the state `active`. */
  isActive = true;
  readonly root: Transaction;
  readonly beforeCommit: Hook[] = [];
  readonly afterCommit: Hook[] = [];
  readonly afterRollback: Hook[] = [];
  /** What is left of `GRACE_MS`. */
  graceMs = GRACE_MS;
  /** On the outermost one: the values of `db.local`, and the after-rollback hooks that savepoints have started. */
  locals: Map<object, unknown> | undefined;
  runningHooks: Promise<unknown> | undefined;
  /** On a savepoint: the SQL to send before its RELEASE, to end the settings that were local to it. */
  beforeRelease: string[] | undefined;
  failedStatement: Failure | undefined;
  private hasLoggedLateWork = false;
  private rollbackOnly: { readonly why: string; readonly reason: Failure | undefined } | undefined;
  /** Statements, savepoints and joined calls that have started their work and not finished it. */
  private unfinished = 0;
  private onDrained: (() => void) | undefined;
  private awaitingEnd: (() => void)[] | undefined;
  /** Made for the first savepoint. */
  private queue: SavepointQueue | undefined;
  /** The savepoint that is open in it. */
  private child: Transaction | undefined;

  constructor(
    readonly connection: Connection,
    readonly parent?: Transaction,
  ) {
    this.root = parent?.root ?? this;
  }

  /** Whether its writes are known to be gone, by its own rollback or by that of a transaction around it. */
  get isUndone(): boolean {
    return this.state === 'rolled back' || (this.parent?.isUndone ?? false);
  }

  get hookCount(): number {
    return this.beforeCommit.length + this.afterCommit.length + this.afterRollback.length;
  }

  refuseIfEnded(): void {
    if (!this.isActive) throw this.lateWorkError();
  }

  /** The first of each outermost transaction is also logged, since a library may swallow it. */
  lateWorkError(): Error {
    const error = endedError();
    if (!this.root.hasLoggedLateWork) console.error(error);
    this.root.hasLoggedLateWork = true;
    return error;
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
    // It closes here and not in `prepare`, so that no new work starts in between. Before-commit hooks need it open.
    if (this.parent || this.beforeCommit.length === 0) this.close('committing');
    this.onDrained();
  }

  /**
   * Sends one statement in its turn. It is one function with plain awaits, since that keeps
   * the caller in the stack of the statement's error.
   *
   * @param cancellation The cancellation of the transactional call that sends the statement.
   */
  async runStatement<T>(
    statement: () => PromiseLike<T>,
    sql: string | undefined,
    cancellation: Cancellation | undefined,
  ): Promise<T> {
    const { connection } = this;
    this.refuseIfEnded();
    const scope = currentScope();
    connection.unit?.locks?.noteUse(scope);
    const abandonment = abandonmentIn(scope);
    const refused = typeof sql === 'string' && connection.rules.refusedStatement(sql);
    if (refused) throw refusedStatementError(refused);

    let hasConnection = false;
    let stopListening: (() => void) | undefined;
    let stopWatching: (() => void) | undefined;
    let cancelled: (Failure & { readonly finish: () => Promise<void> }) | undefined;
    this.startWork();
    try {
      if (this.queue?.tryTake() === false) await this.waitForSavepoint(this.queue, 'A statement');
      const turn = connection.takeTurn();
      this.queue?.release();
      if (turn) await turn;
      hasConnection = true;

      this.refuseIfEnded();
      connection.refuseIfLost();
      // A body that a failed runner has left behind is still inside its caller's transaction, but no part of it.
      const leftBehind = abandonment?.check();
      if (leftBehind) throw leftBehind.error;
      const cancel = (error: unknown): void => {
        this.setRollbackOnly('a call in it was aborted', { error });
        this.graceMs = 0;
        cancelled ??= { error, finish: connection.cancelStatement() };
      };
      stopListening = this.watchForAbort(cancellation, cancel);
      stopWatching = connection.unit?.onSend(sql, scope, cancel);
      connection.isUsed = true;
      try {
        const answer = await connection.unlessDestroyed(statement());
        // An interrupted statement may answer with what it has.
        if (cancelled && connection.interrupts?.cancel) throw cancelled.error;
        return answer;
      } catch (error) {
        stopListening?.();
        stopWatching?.();
        await cancelled?.finish();
        await this.noteFailure(error, cancellation);
        throw cancelled ? pointIfDeadline(cancelled.error) : error;
      }
    } finally {
      stopListening?.();
      stopWatching?.();
      if (cancelled) await cancelled.finish();
      if (hasConnection) connection.endTurn();
      this.finishWork();
    }
  }

  /** Waits until no savepoint is open, then holds all other work of this transaction until `closeSavepoint`. */
  async openSavepoint(
    savepoint: { readonly isOpen: boolean; readonly transaction: Transaction },
    where: string,
  ): Promise<void> {
    const queue = (this.queue ??= new SavepointQueue(this.connection.manager.maxWaitMs));
    this.startWork();
    try {
      if (!queue.tryTake()) await this.waitForSavepoint(queue, where);
      queue.savepoint = savepoint;
      this.child = savepoint.transaction;
    } catch (error) {
      this.finishWork();
      throw error;
    }
  }

  closeSavepoint(): void {
    this.child = undefined;
    this.queue?.release();
    this.finishWork();
  }

  /**
   * Closes the transaction to new work, and decides whether it commits.
   *
   * @param call Only the outermost call has `runInside`, and so only it runs before-commit hooks.
   */
  async prepare(
    failure: Failure | undefined,
    result: unknown,
    rollbackIf: TransactionOptions['rollbackIf'],
    call: { readonly cancellation: Cancellation | undefined; runInside?(hook: Hook): Promise<unknown> },
  ): Promise<TransactionOutcome> {
    try {
      if (!failure && !(rollbackIf && (await rollbackIf(result)))) {
        // A hook may start more work, and either may add more hooks.
        for (;;) {
          if (this.unfinished > 0 && !this.rollbackOnly) await this.drain();
          if (this.rollbackOnly) throw rolledBack(this.rollbackOnly.why, this.rollbackOnly.reason);
          this.connection.refuseIfLost();
          const hooks = call.runInside && this.beforeCommit.length > 0 && this.beforeCommit.splice(0);
          if (!hooks) this.close('committing');
          if (this.failedStatement) await this.checkCanCommit(call.cancellation);
          if (!hooks) return { commits: true };
          for (const hook of hooks) await call.runInside?.(hook);
        }
      }
    } catch (error) {
      failure = { error };
    }
    this.end('rolled back');
    return { commits: false, failure };
  }

  end(state: 'committed' | 'rolled back' | 'unknown'): void {
    this.close(state);
    this.onDrained = this.locals = undefined;
    if (this.awaitingEnd) for (const resume of this.awaitingEnd.splice(0)) resume();
  }

  untilEnded(): Promise<void> {
    return new Promise((resolve) => (this.awaitingEnd ??= []).push(resolve));
  }

  private close(state: Transaction['state']): void {
    this.state = state;
    this.isActive = false;
    for (let inner = this.child; inner?.isActive; inner = inner.child) inner.isActive = false;
  }

  /** Calls `cancel` if the statement that is about to be sent must stop, and throws if it must not be sent. */
  private watchForAbort(
    cancellation: Cancellation | undefined,
    cancel: (reason: unknown) => void,
  ): (() => void) | undefined {
    const aborted = cancellation?.check();
    if (!aborted) return cancellation?.onAbort(cancel);
    if (this.graceMs <= 0) throw pointIfDeadline(aborted.error);
    const endsAt = performance.now() + this.graceMs;
    const timer = setTimeout(cancel, this.graceMs, aborted.error);
    return () => {
      clearTimeout(timer);
      this.graceMs = Math.min(this.graceMs, endsAt - performance.now());
    };
  }

  /** The wait has a limit, since the savepoint may be waiting for this work in a way that the wait graph can't see. */
  private async waitForSavepoint(queue: SavepointQueue, where: string): Promise<void> {
    if (await queue.wait(where)) return;
    const why =
      `work waited ${this.connection.manager.maxWaitMs} ms for a savepoint to close (maxWaitMs). ` +
      `If a library's own transaction() is open around this work, pass that library to db.adopt()`;
    this.setRollbackOnly(why);
    throw rolledBack(why);
  }

  private async noteFailure(error: unknown, cancellation: Cancellation | undefined): Promise<void> {
    const { connection } = this;
    const { rules } = connection;
    let scope: FailureScope = 'transaction';
    try {
      if (!this.failedStatement || !rules.isRepeatedFailure(error)) this.failedStatement = { error };
      scope = await connection.commandNow((execute) => rules.failureScope(error, execute), cancellation);
    } catch {
      // A transaction that can't be asked can't be trusted.
    }
    if (scope === 'transaction') connection.lost ??= { error };
    if (scope === 'savepoint') this.setRollbackOnly('a statement in it failed, but may have run', { error });
  }

  /** Waits for work that nobody awaited, since a commit would keep half of it. */
  private async drain(): Promise<void> {
    const { maxWaitMs: ms } = this.connection.manager;
    try {
      await withTimeLimit(new Promise<void>((resolve) => (this.onDrained = resolve)), ms, () => undefined);
    } catch {
      this.setRollbackOnly(
        `work that nobody awaited was still using it ${ms} ms after its body returned. ` +
          `Await that work, or start it with db.afterCommit() or detached()`,
      );
    }
    this.onDrained = undefined;
  }

  private async checkCanCommit(cancellation: Cancellation | undefined): Promise<void> {
    const { connection, parent } = this;
    try {
      await connection.command((execute) => {
        parent?.refuseIfEnded();
        return connection.rules.checkCanCommit(execute);
      }, cancellation);
    } catch {
      throw rolledBack('a statement in it failed, and the error was caught', this.failedStatement);
    }
  }
}

/**
 * Where the work of a transaction waits while a savepoint is open in it. A savepoint has the turn for as long as
 * it is open, and a statement only until it is in the connection's queue.
 */
export class SavepointQueue implements Resource {
  readonly title = 'a savepoint';
  /** The savepoint that has the turn. */
  savepoint: { readonly isOpen: boolean } | undefined;
  private readonly queue = new Queue<{ giveUp(): void }>();
  private timer: ReturnType<typeof setTimeout> | undefined;

  /** @param ms The limit for each turn that others wait for, so that a long queue is no failure. */
  constructor(private readonly ms: number) {}

  get holder(): object | undefined {
    return this.savepoint?.isOpen ? this.savepoint : undefined;
  }

  tryTake(): boolean {
    return this.queue.tryTake();
  }

  /** Returns whether the turn came in time. It throws a `DeadlockError` if the savepoint waits for the caller. */
  wait(where: string): Promise<boolean> {
    const stopTracking = trackWait(this, where, currentScope());
    this.startTimer();
    return new Promise((resolve) => {
      const end = (hasTurn: boolean): void => {
        leave();
        stopTracking();
        resolve(hasTurn);
      };
      const leave = this.queue.join(() => end(true), 1, { giveUp: () => end(false) });
    });
  }

  release(): void {
    clearTimeout(this.timer);
    this.timer = this.savepoint = undefined;
    this.queue.release();
    if (this.queue.waiting > 0) this.startTimer();
  }

  private startTimer(): void {
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      for (const waiter of [...this.queue.waiters()]) waiter.giveUp();
    }, this.ms);
  }
}
