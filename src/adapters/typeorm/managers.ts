/** The methods of an `EntityManager` that begin a transaction by themselves, as they work with `ambient`. */
import type { EntityManager } from 'typeorm';
import type { Failure } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import { currentContext } from '../../transactions/context.js';
import type { Driver, Guard } from '../../transactions/driver.js';
import type { Router } from '../../transactions/router.js';
import { isolationOf } from '../databases/isolation.js';
import { currentRunner } from './routed-runner.js';

type Method = (this: EntityManager, ...args: unknown[]) => Promise<unknown>;

/** Each may write several rows, by cascades or listeners. */
const SAVING = ['save', 'remove', 'softRemove', 'recover'];
/** The key of the statements that the current `save` has sent, but for its reads. */
const WRITES = {};

export function managerMethods(router: Router<EntityManager>): object {
  /** Whether the manager's statements would go to the current transaction. */
  const takesPart = ({ queryRunner: runner }: EntityManager): boolean =>
    router.isRouting &&
    (!runner || ((runner as { isFollowing?: boolean }).isFollowing ?? runner === currentRunner(router)));

  const methods: Record<string, Method> = {
    async transaction(...args) {
      const body = args.find((each) => typeof each === 'function');
      // Outside ours, a manager with a runner must stay on that runner's connection.
      if (!body || (this.queryRunner && !takesPart(this))) return await inherited(this, 'transaction', args);
      const isolation = isolationOf(typeof args[0] === 'string' ? args[0] : undefined);
      return await router.transaction(() => (body as (manager: unknown) => unknown)(router.current()), {
        isolation,
      });
    },
  };
  for (const name of SAVING) {
    methods[name] = function (...args) {
      const save = (): Promise<unknown> => inherited(this, name, args);
      return takesPart(this) ? asWhole(router, save) : save();
    };
  }
  return methods;
}

function inherited(manager: EntityManager, name: string, args: unknown[]): Promise<unknown> {
  return (Object.getPrototypeOf(manager) as Record<string, Method>)[name].apply(manager, args);
}

/**
 * Outside a transaction a `save` is all or nothing. A savepoint would keep it so, for two more round trips. It
 * joins instead: the commit waits for it, and if it fails with some of its rows written, nothing commits.
 */
async function asWhole(router: Router<EntityManager>, save: () => Promise<unknown>): Promise<unknown> {
  // In work that outlived its transaction this throws, where joining would begin another.
  router.current();
  // One that a listener starts adds to the list of the one around it.
  const writes = (lookUp(WRITES, currentScope()) ?? []) as string[];
  const before = writes.length;
  // In a test's sandbox it may have no transaction to join, and then one that failed must not try to commit.
  const isOutermost = !currentContext(router);
  let harmless: Failure | undefined;
  const result = await router.transaction(
    async () => {
      try {
        return await runWithEntry(WRITES, writes, save);
      } catch (error) {
        const failed = isObject(error) && error.query;
        const hasWritten =
          writes.length > before + 1 || (writes.length > before && writes[before] !== failed);
        if (hasWritten || isOutermost) throw error;
        harmless = { error };
        return undefined;
      }
    },
    { propagation: 'join' },
  );
  if (harmless) throw harmless.error;
  return result;
}

/** Lets `asWhole` see the statements of its `save`, whichever runner they come through. */
export function notingWrites(driver: Driver<EntityManager>): Driver<EntityManager> {
  const begin = driver.begin.bind(driver);
  driver.begin = (run, options) => {
    const guard: Guard = (statement, sql) => {
      const writes = lookUp(WRITES, currentScope()) as string[] | undefined;
      if (writes && sql && !sql.startsWith('SELECT ')) writes.push(sql);
      return options.guard(statement, sql);
    };
    return begin(run, { ...options, guard });
  };
  return driver;
}
