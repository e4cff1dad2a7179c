/** The methods of an `EntityManager` that begin a transaction by themselves. Each becomes one of ours. */
import type { DataSource, EntityManager } from 'typeorm';
import type { Failure } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { runWithEntry } from '../../scope/storage.js';
import { contextForWork, currentContext } from '../../transactions/context.js';
import { isolationOf } from '../databases/drivers.js';
import type { RoutedPool } from './internals.js';
import { anchoredRunner, currentSave, subscribersRunners, type RoutedRunner, type Save } from './runners.js';

type ManagerMethod = (this: EntityManager, ...args: unknown[]) => Promise<unknown>;

/** Each of these may write several rows, by cascades or listeners. */
const SAVE_METHODS = ['save', 'remove', 'softRemove', 'recover'];

export function managerMethods(dataSource: DataSource, pool: RoutedPool): Record<string, ManagerMethod> {
  const { router } = pool;
  /** `ours` runs in place of the method `name`, and `plain` calls TypeORM's own. */
  const override = (
    name: string,
    ours: (args: unknown[], plain: () => Promise<unknown>) => Promise<unknown>,
  ): ManagerMethod =>
    function (...args) {
      const plain = (): Promise<unknown> =>
        (Object.getPrototypeOf(this) as Record<string, ManagerMethod>)[name].apply(this, args);
      const runner = this.queryRunner as RoutedRunner | undefined;
      if (!runner) return ours(args, plain);
      // Outside our transactions, a manager with a runner must stay on that runner's connection.
      return runner.takesPart ? runner.inItsTransaction(() => ours(args, plain)) : plain();
    };

  const transaction = override('transaction', async (args, plain) => {
    const body = args.find((each) => typeof each === 'function') as
      ((manager: unknown) => unknown) | undefined;
    if (!body) return await plain();
    const isolation = isolationOf(typeof args[0] === 'string' ? args[0] : undefined);
    const enclosingAnchor = currentContext(router)?.transaction.isActive && router.anchor();
    const run = async (): Promise<unknown> => {
      const begun = currentContext(router)?.transaction;
      const runner = (begun && subscribersRunners.get(begun)) ?? anchoredRunner(dataSource, pool);
      try {
        return await body(runner.manager);
      } finally {
        // As in TypeORM, the manager of a nested transaction goes on working in the one around it.
        if (enclosingAnchor) runner.anchor = enclosingAnchor;
      }
    };
    return await router.transaction(run, { isolation });
  });
  const methods: Record<string, ManagerMethod> = { transaction };
  for (const name of SAVE_METHODS) methods[name] = override(name, (args, plain) => save(pool, args, plain));
  return methods;
}

/**
 * A `save` must write all of its rows or none. Inside a transaction a savepoint would ensure that, but costs two round
 * trips. So it is a joined call: the commit waits for it, and if it fails after a write, the transaction rolls back.
 */
async function save(pool: RoutedPool, args: unknown[], plain: () => Promise<unknown>): Promise<unknown> {
  // The arguments are an optional target (a class, a name or a schema), the entities, and the options.
  const [first] = args;
  const hasTarget =
    !isObject(first) || typeof first === 'function' || first['@instanceof'] === Symbol.for('EntitySchema');
  const [entities, options] = args.slice(hasTarget ? 1 : 0) as [
    unknown,
    { data?: unknown; transaction?: boolean }?,
  ];
  // In late work this throws, where joining would begin another transaction.
  const isOutermost = !contextForWork(pool.router);
  const isEmpty = Array.isArray(entities) && entities.length === 0;
  if (isEmpty || (isOutermost && options?.transaction === false)) return await plain();

  const outer = isOutermost ? undefined : currentSave(pool);
  const call: Save = { data: options?.data ?? outer?.data, hasWritten: false };
  /** A failure before the first write is thrown outside the joined call, so that the transaction can still commit. */
  let earlyFailure: Failure | undefined;
  const body = async (): Promise<unknown> => {
    call.root = currentContext(pool.router)?.transaction.root;
    try {
      return await plain();
    } catch (error) {
      if (call.hasWritten || isOutermost) throw error;
      return void (earlyFailure = { error });
    } finally {
      if (outer) outer.hasWritten ||= call.hasWritten;
    }
  };
  const result = await runWithEntry(pool, call, () => pool.router.transaction(body, { propagation: 'join' }));
  if (earlyFailure) throw earlyFailure.error;
  return result;
}
