import { expected } from '../core/misuse.js';
import { checkDelay, checkOptional, checkOptions, checkType } from '../core/options.js';
import type { AsyncContextManager, Runner } from '../core/protocol.js';
import { ignore, isObject, started } from '../core/thenable.js';
import { noteClient } from '../scope/clients.js';
import { leftBehindFailure } from '../scope/callback-runs.js';
import { sharedState } from '../scope/shared.js';
import { currentScope, runWithEntry, startStorage } from '../scope/storage.js';
import { Block, retrying } from './block.js';
import { contextForWork, currentContext, type TransactionContext } from './context.js';
import type { Driver } from './driver.js';
import { runRollbackHooks } from './hooks.js';
import { DEFAULT_MAX_WAIT_MS, TransactionManager } from './manager.js';
import { checkTransactionOptions, TRANSACTION_OPTIONS, type TransactionOptions } from './options.js';
import { forwarding } from './proxy.js';
import { routerOf } from './router.js';
import type { Hook, Transaction } from './transaction.js';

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
  private readonly manager: TransactionManager;

  constructor(
    driver: Driver<Handle>,
    options: {
      /** Bounds each wait for a connection, an open savepoint, work that nobody awaited, or a ROLLBACK. @default 10 000 */
      readonly maxWaitMs?: number;
      /** Runs inside each transaction that this object begins, before the body. If it throws, the body doesn't run. */
      readonly afterBegin?: (handle: Handle) => unknown;
    } = {},
  ) {
    const where = 'new Transactions';
    if (!isObject(driver) || typeof driver.begin !== 'function') {
      throw expected(where, 'a driver, such as pgDriver(pool)', driver);
    }
    checkOptions(where, options, ['maxWaitMs', 'afterBegin']);
    const { maxWaitMs = DEFAULT_MAX_WAIT_MS, afterBegin } = options;
    checkDelay(where, 'maxWaitMs', maxWaitMs, 1);
    checkOptional(where, 'afterBegin', afterBegin, 'function');
    this.manager = new TransactionManager(driver, maxWaitMs, afterBegin);
    startStorage();
    (sharedState().managers ??= new WeakMap()).set(this, this.manager);
    noteClient(driver.handle);
    routerOf(driver)?.attach(this.manager);
  }

  /** Whether the calling code is inside a transaction that has not ended. */
  get isActive(): boolean {
    return currentContext(this.manager.key)?.transaction.isActive ?? false;
  }

  /** The transaction's handle, or outside one the plain handle. It throws in work that outlived its transaction. */
  current(): Handle {
    const context = contextForWork(this.manager.key);
    return this.manager.handleIn(context?.transaction) as Handle;
  }

  /** Stands in for `resolve(db.current())`, resolved at each use, so that an injected repository takes part. */
  proxy<Target extends object>(resolve: (handle: Handle) => Target): Target {
    checkType('db.proxy', 'its argument', resolve, 'function');
    // `resolve` may fail this early, so call it only if the handle is a function and the proxy may have to be one too.
    const { handle } = this.manager.driver;
    const isCallable = typeof handle === 'function' && typeof resolve(handle as Handle) === 'function';
    return forwarding(() => this.current(), resolve, isCallable);
  }

  /** Makes a library's own `transaction(callback)` one of ours, for an instance on the driver's pool. Returns it. */
  adopt<Instance extends object>(instance: Instance): Instance {
    const router = routerOf(this.manager.driver);
    if (!router?.adopt) throw new TypeError('db.adopt: needs a driver on a pg or mysql2 pool.');
    router.adopt(instance, this.manager);
    return instance;
  }

  /**
   * Returns a function that has one value for each transaction, made at its first use there, and `undefined`
   * outside. A savepoint's rollback discards the values, since a cache may hold rows that are gone.
   */
  local<Value>(make: () => Value): () => Value | undefined {
    checkType('db.local', 'its argument', make, 'function');
    const get = (): Value | undefined => {
      const root = contextForWork(this.manager.key)?.transaction.root;
      if (!root) return undefined;
      const locals = (root.locals ??= new Map());
      if (!locals.has(get)) locals.set(get, make());
      return locals.get(get) as Value;
    };
    return get;
  }

  /**
   * Runs `hook` inside the transaction, before the outermost COMMIT, or never if this work is rolled back. If it
   * throws, all rolls back. With no transaction it runs at once, and the promise is the hook's own.
   */
  beforeCommit(hook: () => unknown): Promise<void> {
    return this.addHook('beforeCommit', hook);
  }

  /**
   * Runs `hook` after the outermost commit, outside the transaction, or never if this work is rolled back. With
   * no transaction it runs at once, and the promise is the hook's own; otherwise that fulfils at once.
   */
  afterCommit(hook: () => unknown): Promise<void> {
    return this.addHook('afterCommit', hook);
  }

  /**
   * Runs `hook` outside the transaction once this work is known to be rolled back, by its savepoint or as a whole.
   * If the hook fails, that is logged. With no transaction it never runs.
   */
  afterRollback(hook: () => unknown): void {
    checkType('db.afterRollback', 'the hook', hook, 'function');
    const { key } = this.manager;
    const context = currentContext(key);
    const transaction = context && transactionForHook(context);
    if (transaction?.state === 'rolled back') void runRollbackHooks([hook], key);
    else transaction?.afterRollback.push(hook);
  }

  /** A context, always async, whose value is the handle. With `retries` it is a runner. */
  transaction<Result = unknown>(
    options?: TransactionOptions<Result> & { readonly retries?: 0 },
  ): AsyncContextManager<Handle>;
  transaction<Result = unknown>(options: TransactionOptions<Result> | undefined): Runner<Handle, true>;
  transaction(options: TransactionOptions = {}): unknown {
    checkOptions('db.transaction', options, TRANSACTION_OPTIONS);
    checkTransactionOptions('db.transaction', options);
    return options.retries
      ? retrying(this.manager, options, options.retries)
      : new Block(this.manager, options);
  }

  private addHook(kind: 'beforeCommit' | 'afterCommit', hook: Hook): Promise<void> {
    checkType(`db.${kind}`, 'the hook', hook, 'function');
    const { key } = this.manager;
    const context = currentContext(key);
    const transaction = context && transactionForHook(context);
    if (kind === 'beforeCommit' && context) {
      if (!transaction?.isActive) throw context.transaction.lateWorkError();
      // The hook's writes belong to this work, so a lock around it must last until they have committed.
      transaction.root.locks?.noteUse(currentScope());
    }
    if (transaction) {
      // A body that a runner has left behind is no part of the transaction, so it may add nothing to that.
      const leftBehind = leftBehindFailure(currentScope());
      if (leftBehind) throw leftBehind.error;
      transaction[kind].push(hook);
      return Promise.resolve();
    }
    const runHook = (): unknown => started(hook());
    return Promise.resolve(context ? runWithEntry(key, undefined, runHook) : runHook()).then(ignore);
  }
}

/** Returns the transaction whose end decides whether a new hook runs. There is none once the attempt has committed. */
function transactionForHook(context: TransactionContext): Transaction | undefined {
  if (context.isInJoinedCall) context.transaction.refuseIfEnded();
  if (context.transaction.isActive) context.noteWork?.();
  let transaction: Transaction | undefined = context.transaction;
  while (transaction?.state === 'committed') transaction = transaction.parent;
  return transaction;
}
