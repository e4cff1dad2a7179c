/**
 * A sandbox gives each test one real transaction, which never commits. Its *stand-in* takes the real driver's place,
 * and runs each transaction and each plain statement as a *level*: a savepoint of the test's transaction.
 */
import { expected } from '../../core/misuse.js';
import { checkDelay, checkOptions } from '../../core/options.js';
import { ignore, isObject, READY } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { forwarding } from '../../transactions/proxy.js';
import { routerOf } from '../../transactions/router.js';
import { TestTransaction } from './test-transaction.js';

/** This is less than the 5 s that Jest and Vitest allow a test, so that the user sees our error and not their timeout. */
const DEFAULT_MAX_WAIT_MS = 3000;

/** For each real driver: its stand-in, between `start` and `rollback`. */
const started = /* @__PURE__ */ new WeakMap<object, object>();

/**
 * Keeps a test's writes out of a SQL database. Between `start` and `rollback`, all work through `driver` is on one
 * connection, where transactions are savepoints that take turns. Before the first `start`, work reaches the real
 * database; after a `rollback`, it is refused.
 *
 * @example
 * import { Pool } from 'pg';
 * declare function beforeEach(hook: () => Promise<void>): void;
 * declare function afterEach(hook: () => Promise<void>): void;
 *
 * const box = sandbox(pgDriver(new Pool()));
 * const db = new Transactions(box.driver);
 * beforeEach(box.start);
 * afterEach(box.rollback);
 */
export function sandbox<Handle>(
  driver: Driver<Handle>,
  options: {
    /** How long one transaction or statement may keep the connection while other work waits. @default 3000 */
    readonly maxWaitMs?: number | undefined;
  } = {},
): {
  /** Give it to `new Transactions`. */
  readonly driver: Driver<Handle>;
  /** Begins the transaction of one test. It rejects if the last one has not been rolled back. */
  readonly start: () => Promise<void>;
  /** Undoes all work since `start`, if there was one. It then rejects if the test's results can't be trusted. */
  readonly rollback: () => Promise<void>;
} {
  if (!isObject(driver) || typeof driver.begin !== 'function') {
    throw expected('sandbox', 'a driver, such as pgDriver(pool)', driver);
  }
  checkOptions('sandbox', options, ['maxWaitMs']);
  const { maxWaitMs = DEFAULT_MAX_WAIT_MS } = options;
  checkDelay('sandbox', 'maxWaitMs', maxWaitMs, 1);
  if (driver.rules?.savepoints === false) {
    throw new TypeError(
      "sandbox: it needs savepoints, and this database has none. On MongoDB, delete the test's documents instead.",
    );
  }

  const router = routerOf(driver);
  const real = router?.inner ?? driver;
  /** Where work goes: the real driver, then the latest test. There is nothing until the first test has begun. */
  let target: Pick<Driver<unknown>, 'handle' | 'begin'> | undefined = real;
  let test: TestTransaction | undefined;
  const current = (): NonNullable<typeof target> => {
    if (!target) throw new Error('sandbox: it has not started. Await start(), and see whether that fails.');
    return target;
  };
  const standIn: Driver<unknown> = {
    get handle() {
      return current().handle;
    },
    begin: async (run, beginOptions) => await current().begin(run, beginOptions),
    get beginsReadOnly() {
      return target !== real || real.beginsReadOnly;
    },
  };

  /** Starts and rollbacks happen in the order of their calls, also if those aren't awaited. */
  let lastStep: Promise<unknown> = READY;
  const next = (step: () => Promise<void>): Promise<void> => {
    const result = lastStep.then(step);
    lastStep = result.catch(ignore);
    return result;
  };
  const begin = async (): Promise<void> => {
    // The real driver's `begin` may take its connection through `db.current()`, which must then reach the real pool.
    const previous = target;
    target = real;
    const beginning = new TestTransaction(real, maxWaitMs).start(test);
    target = previous;
    target = test = await beginning;
  };

  return {
    driver: (router ? driver : wrapped(driver, standIn)) as Driver<Handle>,
    async start() {
      if (started.has(real))
        throw new Error('sandbox: start() was called twice. Call rollback() after each test.');
      started.set(real, standIn);
      if (router) router.standIn = standIn;
      if (target === real) target = undefined;
      await next(begin).catch((error: unknown) => {
        started.delete(real);
        throw error;
      });
    },
    rollback() {
      if (started.get(real) === standIn) started.delete(real);
      return next(async () => await test?.rollBack());
    },
  };
}

/**
 * Wraps a driver that has no router. Users keep the plain handle, so it is a proxy that finds the current test at
 * each use.
 */
function wrapped(real: Driver<unknown>, standIn: Driver<unknown>): Driver<unknown> {
  const { handle: plain } = real;
  const current = (): object => standIn.handle as object;
  // Only an object can be proxied, and some drivers have no plain handle at all.
  const kept = isObject(plain) && forwarding(current, (handle) => handle, typeof plain === 'function');
  return {
    rules: real.rules,
    records: real.records,
    maxConnections: real.maxConnections,
    begin: (run, options) => standIn.begin(run, options),
    get handle() {
      return kept || standIn.handle;
    },
    get beginsReadOnly() {
      return standIn.beginsReadOnly;
    },
  };
}
