import { expected } from '../core/misuse.js';
import { checkDelay, checkOptions, checkType } from '../core/options.js';
import type { AsyncContextManager, Runner } from '../core/protocol.js';
import { ignore, isObject, started } from '../core/thenable.js';
import { runWithEntry } from '../scope/storage.js';
import { Block, retrying } from './block.js';
import { Database } from './database.js';
import type { Driver } from './driver.js';
import { checkTransactionOptions, TRANSACTION_OPTIONS, type TransactionOptions } from './options.js';
import { placeIn } from './place.js';
import { forwarding } from './proxy.js';

/**
 * The transactions of one database. The outermost one returns only if it committed, or `rollbackIf` asked for
 * a rollback, and throws only if it didn't, but for `AfterCommitError` and `CommitUnknownError`.
 *
 * @example
 * import { Pool } from 'pg';
 * const db = new Transactions(pgDriver(new Pool()));
 * await within(db.transaction(), async () => {
 *   await db.current().query('UPDATE accounts SET cents = cents - 5 WHERE id = $1', ['a']);
 *   await db.current().query('UPDATE accounts SET cents = cents + 5 WHERE id = $1', ['b']);
 * });
 */
export class Transactions<Handle = unknown> {
  private readonly database: Database;

  constructor(
    driver: Driver<Handle>,
    options: {
      /** Bounds each wait for a connection, an open savepoint, or work that nobody awaited. @default 10 000 */
      readonly maxWaitMs?: number;
    } = {},
  ) {
    const where = 'new Transactions';
    if (!isObject(driver) || typeof driver.begin !== 'function') {
      throw expected(where, 'a driver, such as pgDriver(pool)', driver);
    }
    checkOptions(where, options, ['maxWaitMs']);
    const { maxWaitMs = 10_000 } = options;
    checkDelay(where, 'maxWaitMs', maxWaitMs, 1);
    this.database = new Database(driver, maxWaitMs);
  }

  /** The transaction's handle, or outside one the plain handle. It throws in work that outlived its transaction. */
  current(): Handle {
    const place = placeIn(this.database);
    if (!place) return this.database.driver.handle as Handle;
    place.level.refuseIfEnded();
    place.noteWork?.();
    return place.level.connection.handle as Handle;
  }

  /** Stands in for `resolve(db.current())`, resolved at each use, so that an injected repository takes part. */
  proxy<Target extends object>(resolve: (handle: Handle) => Target): Target {
    checkType('db.proxy', 'its argument', resolve, 'function');
    return forwarding(() => this.current(), resolve);
  }

  /**
   * Runs `hook` after the outermost commit, outside the transaction, or never if this work is rolled back. With
   * no transaction it runs at once, and the promise is the hook's own; otherwise that fulfils at once.
   */
  afterCommit(hook: () => unknown): Promise<void> {
    checkType('db.afterCommit', 'the hook', hook, 'function');
    const place = placeIn(this.database);
    if (place?.isInJoinedCall) place.level.refuseIfEnded();
    let level = place?.level;
    while (level?.state === 'kept') level = level.parent;
    if (level) {
      if (place?.level.isLive) place.noteWork?.();
      level.hooks.push(hook);
      return Promise.resolve();
    }
    const runHook = (): unknown => started(hook());
    return Promise.resolve(place ? runWithEntry(this.database, undefined, runHook) : runHook()).then(ignore);
  }

  /** A context, always async, whose value is the handle. With `retries` it is a runner. */
  transaction<Result = unknown>(
    options?: TransactionOptions<Result> & { readonly retries?: 0 },
  ): AsyncContextManager<Handle>;
  transaction<Result = unknown>(options: TransactionOptions<Result>): Runner<Handle, true>;
  transaction(options: TransactionOptions = {}): unknown {
    checkOptions('db.transaction', options, TRANSACTION_OPTIONS);
    checkTransactionOptions('db.transaction', options);
    return options.retries
      ? retrying(this.database, options, options.retries)
      : new Block(this.database, options);
  }
}
