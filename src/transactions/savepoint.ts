import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { currentCancellation } from '../scope/cancellation.js';
import { pointIfDeadline } from '../scope/deadline-stack.js';
import { currentScope, lookUp, runInScope, runWithEntry, withEntry } from '../scope/storage.js';
import { withSavepoint } from '../scope/wait-graph.js';
import type { Participant, TransactionContext } from './context.js';
import { runRollbackHooks } from './hooks.js';
import type { TransactionOptions } from './options.js';
import { Transaction } from './transaction.js';

type Command = 'create' | 'release' | 'rollBack';

const NAMES = { create: 'SAVEPOINT', release: 'RELEASE SAVEPOINT', rollBack: 'ROLLBACK TO SAVEPOINT' };

let lastId = 0;

/** Whether the calling code is an after-rollback hook of a savepoint in `root`, which can end without it. */
export function isSavepointHookIn(root: Transaction): boolean {
  return lookUp(root, currentScope()) === true;
}

/** A call whose writes can be undone alone. A connection has one stack of savepoints, so all else waits for it. */
export class Savepoint implements Participant, TransactionContext {
  readonly transaction: Transaction;
  readonly cancellation = currentCancellation();
  private readonly parent: Transaction;
  private readonly send: (command: Command) => unknown;

  constructor(
    private readonly key: object,
    private readonly outer: TransactionContext,
    private readonly options: TransactionOptions,
    private readonly where: string,
  ) {
    const { connection } = (this.parent = outer.transaction);
    const { savepoints } = connection.rules;
    if (!savepoints) {
      throw new TypeError(`${where}: this database has no savepoints. Use propagation: 'join' or 'new'.`);
    }
    if (!connection.execute) {
      throw new TypeError(
        `${where}: this driver has no savepoints. Its begin must call run(handle, execute).`,
      );
    }
    const name = `context_decorators_${++lastId}`;
    this.send = (command) => connection.execute?.(savepoints[command](name));
    this.transaction = new Transaction(connection, this.parent);
  }

  get suspended(): TransactionContext | undefined {
    return this.outer.suspended;
  }

  get isOpen(): boolean {
    return this.transaction.isActive;
  }

  async begin(): Promise<this> {
    this.outer.noteWork?.();
    await this.parent.openSavepoint(this, this.where);
    try {
      await this.command('create');
    } catch (error) {
      this.parent.closeSavepoint();
      throw error;
    }
    return this;
  }

  around<R>(body: () => R): R {
    return runInScope(withEntry(this.key, this, withSavepoint(this, currentScope())), body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    const { transaction, parent } = this;
    // Its end stands for its commit: a body that stops at an abort must not have its half kept.
    const stopped = bodyFailure ?? this.cancellation?.check();
    const { commits, failure } = await transaction.prepare(stopped, result, this.options.rollbackIf);
    try {
      if (!commits) await this.command('rollBack');
      await this.command('release');
      if (commits) for (const hook of transaction.afterCommit.splice(0)) parent.afterCommit.push(hook);
      if (commits) this.handOverRollbackHooks();
      transaction.end(commits ? 'committed' : 'rolled back');
    } catch (error) {
      transaction.end('rolled back');
      // Its writes now go when the parent's do. A parent that has ended has undone them already.
      if (parent.isActive) this.handOverRollbackHooks();
      if (!failure) throw error;
      throw parent.isActive && !parent.connection.lost ? chain(failure.error, error) : failure.error;
    } finally {
      parent.closeSavepoint();
      if (transaction.afterRollback.length > 0) this.startRollbackHooks();
    }
    if (failure) throw pointIfDeadline(failure.error);
  }

  /** Only the outermost call waits for them, at its end: they may need a row or the connection that it has. */
  private startRollbackHooks(): void {
    const { root, afterRollback } = this.transaction;
    const running = runWithEntry(root, true, () => runRollbackHooks(afterRollback.splice(0), this.key));
    root.runningHooks = Promise.all([root.runningHooks, running]);
  }

  private handOverRollbackHooks(): void {
    for (const hook of this.transaction.afterRollback.splice(0)) this.parent.afterRollback.push(hook);
  }

  /** If one fails, nobody knows which writes stand, so none may. */
  private async command(command: Command): Promise<void> {
    const { parent } = this;
    const { connection } = parent;
    try {
      await connection.inTurn(() => {
        parent.refuseIfEnded();
        connection.refuseIfLost();
        return this.send(command);
      });
    } catch (error) {
      const reason = connection.lost ?? parent.failedStatement ?? { error };
      parent.setRollbackOnly(`its ${NAMES[command]} failed`, reason);
      throw error;
    }
  }
}
