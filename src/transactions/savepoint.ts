import { chain } from '../core/error-chain.js';
import type { Failure } from '../core/protocol.js';
import { runWithEntry } from '../scope/storage.js';
import type { Execute } from './driver.js';
import { Level } from './level.js';
import type { TransactionOptions } from './options.js';
import type { Participant, Place } from './place.js';

let lastId = 0;

/** A call whose writes can be undone alone. A connection has one line of savepoints, so all else waits for it. */
export class Savepoint implements Participant {
  readonly level: Level;
  private readonly name = `context_decorators_${++lastId}`;

  private constructor(
    private readonly database: object,
    private readonly parent: Level,
    private readonly execute: Execute,
    private readonly options: TransactionOptions,
  ) {
    this.level = new Level(parent.connection, parent);
  }

  static async open(
    database: object,
    place: Place,
    options: TransactionOptions,
    where: string,
  ): Promise<Savepoint> {
    const parent = place.level;
    const { execute } = parent.connection;
    if (!execute) {
      throw new TypeError(
        `${where}: this driver has no savepoints. Its begin must call run(handle, execute).`,
      );
    }
    const savepoint = new Savepoint(database, parent, execute, options);
    place.noteWork?.();
    await parent.openSavepoint();
    try {
      await savepoint.command('SAVEPOINT');
    } catch (error) {
      parent.closeSavepoint();
      throw error;
    }
    return savepoint;
  }

  around<R>(body: () => R): R {
    return runWithEntry(this.database, this, body);
  }

  async end(bodyFailure: Failure | undefined, result: unknown): Promise<void> {
    const { level, parent } = this;
    const { keep, failure } = await level.judge(bodyFailure, result, this.options.rollbackIf);
    try {
      if (!keep) await this.command('ROLLBACK TO SAVEPOINT');
      await this.command('RELEASE SAVEPOINT');
      if (keep) for (const hook of level.hooks) parent.hooks.push(hook);
      level.end(keep ? 'kept' : 'undone');
    } catch (error) {
      level.end('undone');
      if (!failure) throw error;
      // A parent that has ended has undone it already.
      throw parent.isLive ? chain(failure.error, error) : failure.error;
    } finally {
      parent.closeSavepoint();
    }
    if (failure) throw failure.error;
  }

  /** If one fails, nobody knows which writes stand, so none may. */
  private async command(verb: string): Promise<void> {
    try {
      await this.parent.send(() => this.execute(`${verb} ${this.name}`));
    } catch (error) {
      this.parent.doom(`its ${verb} failed`, this.parent.failedStatement ?? { error });
      throw error;
    }
  }
}
