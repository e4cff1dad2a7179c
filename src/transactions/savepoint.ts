import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { currentCancellation, pointIfDeadline } from '../scope/cancellation.js';
import { currentScope, runInScope, withEntry } from '../scope/storage.js';
import { withSavepoint } from '../scope/wait-graph.js';
import type { Participant, TransactionContext } from './context.js';
import { endedError } from './errors.js';
import { startSavepointHooks } from './hooks.js';
import type { CallOptions } from './options.js';
import { Transaction, type Outermost } from './transaction.js';

type SavepointCommand = 'create' | 'release' | 'rollBack';

const NAMES = { create: 'SAVEPOINT', release: 'RELEASE SAVEPOINT', rollBack: 'ROLLBACK TO SAVEPOINT' };

const HOOKS = ['beforeCommit', 'afterCommit', 'afterRollback'] as const;

let lastId = 0;

/**
 * A nested transaction, whose writes can be undone alone. A connection has only one stack of savepoints, so all other
 * work of the parent waits until this one has ended.
 */
export class Savepoint extends Transaction implements Participant, TransactionContext {
  declare readonly parent: Transaction;
  readonly root: Outermost;
  readonly cancellation = currentCancellation();
  private readonly sqlOf: (command: SavepointCommand) => string;

  constructor(
    private readonly outer: TransactionContext,
    options: CallOptions,
    private readonly where: string,
  ) {
    const { connection, root } = outer.transaction;
    super(connection, options, outer.transaction);
    this.root = root;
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
  }

  get suspended(): TransactionContext | undefined {
    return this.outer.suspended;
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
    return runInScope(withEntry(this.root.database, this, withSavepoint(this, currentScope())), body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    const { parent } = this;
    // A body may return early because of an abort, so an abort fails the call even if the body didn't throw.
    const stopped = bodyFailure ?? this.cancellation?.check();
    const { state, failure } = await this.prepare(stopped, result);
    try {
      if (state === 'rolled back') await this.command('rollBack');
      else for (const sql of this.beforeRelease ?? []) await this.command('release', sql);
      await this.command('release');
      if (state === 'committed') for (const kind of HOOKS) this.handOver(kind);
      this.settle(state);
    } catch (error) {
      this.settle('rolled back');
      // Its writes remain until the parent rolls back, so its hooks must wait for that, unless it has happened.
      if (parent.isActive) this.handOver('afterRollback');
      if (!failure) throw error;
      throw parent.isActive && !parent.connection.lost ? chain(failure.error, error) : failure.error;
    } finally {
      if (this.state !== 'committed') this.root.locals = undefined;
      parent.closeSavepoint();
      if (this.afterRollback.length > 0) startSavepointHooks(this);
    }
    if (failure) throw pointIfDeadline(failure.error);
  }

  private handOver(kind: (typeof HOOKS)[number]): void {
    for (const hook of this[kind].splice(0)) this.parent[kind].push(hook);
  }

  /** A failure makes the parent rollback-only, since it is then unknown which of the savepoint's writes remain. */
  private async command(command: SavepointCommand, sql = this.sqlOf(command)): Promise<void> {
    const { parent, connection } = this;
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
