import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { currentCancellation, pointIfDeadline } from '../scope/cancellation.js';
import { currentScope, runInScope, withEntry } from '../scope/storage.js';
import { withSavepoint } from '../scope/wait-graph.js';
import type { Participant, TransactionContext } from './context.js';
import { endedError } from './errors.js';
import { startSavepointHooks } from './hooks.js';
import type { CallOptions } from './options.js';
import { Transaction } from './transaction.js';

type SavepointCommand = 'create' | 'release' | 'rollBack';

const NAMES = { create: 'SAVEPOINT', release: 'RELEASE SAVEPOINT', rollBack: 'ROLLBACK TO SAVEPOINT' };

const HOOKS = ['beforeCommit', 'afterCommit', 'afterRollback'] as const;

let lastId = 0;

/** A call whose writes can be undone alone. A connection has one stack of savepoints, so all else waits for it. */
export class Savepoint implements Participant, TransactionContext {
  readonly transaction: Transaction;
  readonly cancellation = currentCancellation();
  private readonly parent: Transaction;
  private readonly sqlOf: (command: SavepointCommand) => string;

  constructor(
    private readonly key: object,
    private readonly outer: TransactionContext,
    private readonly options: CallOptions,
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
    this.sqlOf = (command) => savepoints[command](name);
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
    // A body may return early because of an abort, so an abort fails the call even if the body didn't throw.
    const stopped = bodyFailure ?? this.cancellation?.check();
    const { commits, failure } = await transaction.prepare(stopped, result, this.options.rollbackIf, this);
    try {
      if (!commits) await this.command('rollBack');
      else for (const sql of transaction.beforeRelease ?? []) await this.command('release', sql);
      await this.command('release');
      if (commits) for (const kind of HOOKS) this.handOver(kind);
      transaction.end(commits ? 'committed' : 'rolled back');
    } catch (error) {
      transaction.end('rolled back');
      // Its writes now go when the parent's do. A parent that has ended has undone them already.
      if (parent.isActive) this.handOver('afterRollback');
      if (!failure) throw error;
      throw parent.isActive && !parent.connection.lost ? chain(failure.error, error) : failure.error;
    } finally {
      if (transaction.state !== 'committed') transaction.root.locals = undefined;
      parent.closeSavepoint();
      if (transaction.afterRollback.length > 0) startSavepointHooks(transaction, this.key);
    }
    if (failure) throw pointIfDeadline(failure.error);
  }

  private handOver(kind: (typeof HOOKS)[number]): void {
    for (const hook of this.transaction[kind].splice(0)) this.parent[kind].push(hook);
  }

  /** A failure makes the parent rollback-only, since it is then unknown which of the savepoint's writes remain. */
  private async command(command: SavepointCommand, sql = this.sqlOf(command)): Promise<void> {
    const { parent } = this;
    const { connection } = parent;
    try {
      await connection.command((execute) => {
        if (!parent.isActive) throw endedError();
        return execute(sql);
      }, this.cancellation);
    } catch (error) {
      const reason = connection.lost ?? parent.failedStatement ?? { error };
      parent.setRollbackOnly(`its ${NAMES[command]} failed`, reason);
      throw pointIfDeadline((this.cancellation?.check() ?? { error }).error);
    }
  }
}
