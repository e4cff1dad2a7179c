import type { EntityManager } from 'typeorm';
import { expected } from '../../core/misuse.js';
import { checkDelay, checkOptions } from '../../core/options.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { forwarding } from '../../transactions/proxy.js';
import { routed, routerOf, type Router } from '../../transactions/router.js';
import { StandIn } from './stand-in.js';
import { isEntityManager, managerOn } from './typeorm.js';

/** Under the 5 s that Jest and Vitest give a test, so that the reason shows and not just their timeout. */
const DEFAULT_MAX_WAIT_MS = 3000;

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

  const given = routerOf(driver);
  const standIn = new StandIn(given?.inner ?? driver, maxWaitMs);
  const { sandboxed, router } = given ? { sandboxed: driver, router: given } : wrapped(driver, standIn);
  return {
    driver: sandboxed as Driver<Handle>,
    async start() {
      if (((router?.standIn ?? standIn) as StandIn).isStarted) {
        throw new Error('sandbox: start() was called twice. Call rollback() after each test.');
      }
      if (router) router.standIn = standIn;
      await standIn.start();
    },
    rollback: () => standIn.rollBack(),
  };
}

/** For a driver with no router. Users keep its plain handle, so that must find the sandbox at each use. */
function wrapped(
  real: Driver<unknown>,
  standIn: StandIn,
): { sandboxed: Driver<unknown>; router: Router<unknown> | undefined } {
  const { handle: plain } = real;
  const typeorm =
    isEntityManager(plain) && routed(real as Driver<EntityManager>, (router) => managerOn(plain, router));
  const current = (): object => standIn.handle as object;
  // A handle that is no object can't be kept in any way that matters, and some drivers have none.
  const keepable = typeorm
    ? typeorm.handle
    : isObject(plain) && forwarding(current, (handle) => handle, typeof plain === 'function');
  return {
    router: typeorm ? routerOf(typeorm) : undefined,
    sandboxed: {
      get handle() {
        return keepable || standIn.handle;
      },
      rules: real.rules,
      begin: (run, options) => standIn.begin(run, options),
      get beginsReadOnly() {
        return standIn.beginsReadOnly;
      },
      get maxConnections() {
        return real.maxConnections;
      },
    },
  };
}
