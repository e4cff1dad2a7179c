import type { Failure } from '../core/protocol.js';
import { abandonmentIn } from '../scope/callback-runs.js';
import { pointIfDeadline, type Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import type { Resource, Scope, UnitOfWork } from '../scope/scope.js';
import { currentScope } from '../scope/storage.js';
import { trackWait } from '../scope/wait-graph.js';
import { withTimeLimit } from '../scope/wait.js';
import type { Connection } from './connection.js';
import type { FailureScope } from './driver.js';
import { endedError, refusedStatementError, rolledBack } from './errors.js';
import type { CallOptions } from './options.js';

export type Hook = () => unknown;

/** How a transaction ends, and what its call throws. It is `unknown` if COMMIT got no clear answer. */
export interface TransactionOutcome {
  readonly state: 'committed' | 'rolled back' | 'unknown';
  readonly failure?: Failure | undefined;
}

/**
 * The time that statements may still take, in all, once an abort has doomed their transaction. The body may have
 * to undo what a rollback doesn't, such as a session's lock, but must not go on waiting for a row.
 */
const GRACE_MS = 250;

/** What an outermost transaction keeps and does for all that is inside it. `Attempt` implements it. */
export interface Outermost extends Transaction, UnitOfWork {
  readonly cancellation: Cancellation;
  hasLoggedLateWork: boolean;
  /** The values of `db.local`. */
  locals: Map<object, unknown> | undefined;
  /** Fulfils when the after-rollback hooks that its savepoints have started are done. */
  savepointHooks: Promise<unknown> | undefined;
  /** Runs a hook inside the transaction. If the transaction has been aborted, it throws the reason instead. */
  runHook(hook: Hook): Promise<void>;
  /** It is called just before a statement is sent, and throws to refuse it. Call the result at the answer. */
  onSend(sql: string | undefined, scope: Scope, cancel: (error: unknown) => void): (() => void) | undefined;
}

/** What an attempt and a savepoint have in common: they run statements, collect hooks, and decide whether to commit. */
export abstract class Transaction {
  abstract readonly root: Outermost;
  /** When this aborts, the call that began the transaction fails. */
  abstract readonly cancellation: Cancellation | undefined;
  /** A transaction is also the context of its own body. */
  readonly transaction: Transaction = this;
  /** `committing` lasts while its COMMIT or RELEASE is under way. */
  state: 'active' | 'committing' | TransactionOutcome['state'] = 'active';
  /** Whether it and every transaction around it are in the state `active`. */
  isActive = true;
  readonly beforeCommit: Hook[] = [];
  readonly afterCommit: Hook[] = [];
  readonly afterRollback: Hook[] = [];
  /** Where a library's own transaction has become a savepoint: the SQL that ends its local settings, before RELEASE. */
  beforeRelease: string[] | undefined;
  failedStatement: Failure | undefined;
  /** What is left of `GRACE_MS`. */
  protected graceMs = GRACE_MS;
  private rollbackOnly: { readonly why: string; readonly reason: Failure | undefined } | undefined;
  /** The number of statements, savepoints and joined calls that have started their work and not finished it. */
  private unfinished = 0;
  private onDrained: (() => void) | undefined;
  private awaitingEnd: (() => void)[] | undefined;
  private queue: SavepointQueue | undefined;

  constructor(
    readonly connection: Connection,
    protected readonly options: CallOptions,
    readonly parent?: Transaction,
  ) {}

  /** `isActive`, under the name by which locks and the wait graph ask. */
  get isOpen(): boolean {
    return this.isActive;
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

  /** The first such error in each attempt is also logged, since a library may swallow it. */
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

  /** The commit will wait until `finishWork` is called. */
  startWork(): void {
    this.unfinished++;
  }

  finishWork(): void {
    if (--this.unfinished > 0 || !this.onDrained || this.state !== 'active') return;
    // Close now, or new work could start before `prepare` resumes. But before-commit hooks need the transaction open.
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
    const { connection, root } = this;
    this.refuseIfEnded();
    const scope = currentScope();
    root.locks?.noteUse(scope);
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
      stopWatching = root.onSend(sql, scope, cancel);
      connection.isUsed = true;
      try {
        const answer = await connection.unlessDestroyed(statement());
        // A cancelled statement may succeed with only a part of its result.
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
  async openSavepoint(savepoint: Transaction, where: string): Promise<void> {
    const queue = (this.queue ??= new SavepointQueue(this.connection.manager.maxWaitMs));
    this.startWork();
    try {
      if (!queue.tryTake()) await this.waitForSavepoint(queue, where);
      queue.savepoint = savepoint;
    } catch (error) {
      this.finishWork();
      throw error;
    }
  }

  closeSavepoint(): void {
    this.queue?.release();
    this.finishWork();
  }

  untilEnded(): Promise<void> {
    return new Promise((resolve) => (this.awaitingEnd ??= []).push(resolve));
  }

  /** Closes the transaction to new work, and returns how it should end. */
  protected async prepare(failure: Failure | undefined, result: unknown): Promise<TransactionOutcome> {
    const { rollbackIf } = this.options;
    try {
      if (!failure && !(rollbackIf && (await rollbackIf(result)))) {
        // A hook may start more work, and either may add more hooks.
        for (;;) {
          if (this.unfinished > 0 && !this.rollbackOnly) await this.drain();
          if (this.rollbackOnly) throw rolledBack(this.rollbackOnly.why, this.rollbackOnly.reason);
          this.connection.refuseIfLost();
          // A savepoint leaves its hooks to its parent.
          const hooks = this.parent ? [] : this.beforeCommit.splice(0);
          if (hooks.length === 0) this.close('committing');
          if (this.failedStatement) await this.checkCanCommit();
          if (hooks.length === 0) return { state: 'committed' };
          for (const hook of hooks) await this.root.runHook(hook);
        }
      }
    } catch (error) {
      failure = { error };
    }
    this.settle('rolled back');
    return { state: 'rolled back', failure };
  }

  protected settle(state: TransactionOutcome['state']): void {
    this.close(state);
    this.onDrained = undefined;
    if (this.awaitingEnd) for (const resume of this.awaitingEnd.splice(0)) resume();
  }

  /** Refuses new work, here and in the savepoints that are still open inside. */
  private close(state: Transaction['state']): void {
    this.state = state;
    this.isActive = false;
    for (let inner = this.queue?.savepoint; inner?.isActive; inner = inner.queue?.savepoint)
      inner.isActive = false;
  }

  /**
   * Calls `cancel` at an abort, or after one when the grace period is over. It throws if that is over already.
   * Returns the function that stops watching.
   */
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

  /** Asks the database's rules how much a failed statement has undone, and dooms that much. */
  private async noteFailure(error: unknown, cancellation: Cancellation | undefined): Promise<void> {
    const { connection } = this;
    const { rules } = connection;
    let scope: FailureScope = 'transaction';
    try {
      if (!this.failedStatement || !rules.isRepeatedFailure(error)) this.failedStatement = { error };
      scope = await connection.commandNow((execute) => rules.failureScope(error, execute), cancellation);
    } catch {
      // With no answer from the server, assume that the whole transaction is lost.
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

  private async checkCanCommit(): Promise<void> {
    const { connection, parent, cancellation } = this;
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
  savepoint: Transaction | undefined;
  private readonly queue = new Queue<{ giveUp(): void }>();
  private timer: ReturnType<typeof setTimeout> | undefined;

  /** @param ms How long one turn may keep others waiting. The whole wait has no limit, so a long queue doesn't fail. */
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
