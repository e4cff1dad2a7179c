import { isObject } from '../../core/thenable.js';
import { currentContext } from '../../transactions/context.js';
import type { LibraryOptions, Router } from '../../transactions/router.js';
import { isolationOf } from '../databases/drivers.js';
import { ownPoolError, takeOver, takeOverUntilEnded, watchLenders } from './takeover.js';

type KyselyCallback = (trx: unknown) => unknown;

/** As much of Kysely's two builders of transactions as is needed here. */
interface Builder {
  setIsolationLevel(level: string): Builder;
  setAccessMode(mode: string): Builder;
  execute(callback?: KyselyCallback): Promise<unknown>;
}

interface Kysely {
  /** Kysely marks it as internal. */
  getExecutor(): { provideConnection: (consumer: KyselyCallback, options?: unknown) => Promise<unknown> };
}

/** The methods that return another `Kysely` on the same connections. */
const DERIVING = [
  'withPlugin',
  'withoutPlugins',
  'withSchema',
  'withTables',
  '$extendTables',
  '$omitTables',
  '$pickTables',
];

export function isKysely(instance: unknown): instance is Kysely {
  return isObject(instance) && 'selectFrom' in instance && typeof instance.getExecutor === 'function';
}

export function adoptKysely(router: Router<unknown>, root: Kysely): void {
  /** A Kysely hides its pool. It is on ours if our router lends it its first connection inside a transaction. */
  let isOnOurPool = false;

  function checkPool(executor: ReturnType<Kysely['getExecutor']>): void {
    if (Object.hasOwn(executor, 'provideConnection')) return;
    const provide = executor.provideConnection.bind(executor);
    executor.provideConnection = (consumer, options) => {
      if (isOnOurPool || !currentContext(router)?.transaction.isActive) return provide(consumer, options);
      return watchLenders((lenders) =>
        provide(async (connection) => {
          isOnOurPool ||= lenders.has(router);
          if (isOnOurPool) return await consumer(connection);
          throw ownPoolError('Kysely', 'new PostgresDialect({ pool }), or the same with MysqlDialect');
        }, options),
      );
    };
  }

  /** Wraps a builder, to note the options that it is given and to run its `execute` as a takeover. */
  function builderOn(builder: Builder, options: LibraryOptions, hasCallback: boolean): Builder {
    return {
      setIsolationLevel: (level) =>
        builderOn(
          builder.setIsolationLevel(level),
          { ...options, isolation: isolationOf(level) },
          hasCallback,
        ),
      setAccessMode: (mode) =>
        builderOn(builder.setAccessMode(mode), { ...options, readOnly: mode === 'read only' }, hasCallback),
      execute(callback) {
        const all = { ...options, manager: router.managerOf(root) };
        if (!hasCallback) return takeOverUntilEnded(router, all, () => builder.execute());
        return takeOver(router, all, (asCallback) =>
          builder.execute((trx) => asCallback(() => callback?.(trx))),
        );
      },
    };
  }

  /** Overrides methods of one instance, and of those that are made from it. */
  function adopt(kysely: Kysely): Kysely {
    const methods = kysely as unknown as Partial<Record<string, (...args: unknown[]) => unknown>>;
    const after = (name: string, change: (result: never) => unknown): void => {
      const method = (Object.getPrototypeOf(kysely) as typeof methods)[name];
      if (method) methods[name] = (...args) => change(method.apply(kysely, args) as never);
    };
    if (!isOnOurPool) checkPool(kysely.getExecutor());
    for (const name of DERIVING) after(name, adopt);
    after('transaction', (builder) => builderOn(builder, {}, true));
    after('startTransaction', (builder) => builderOn(builder, {}, false));
    return kysely;
  }

  adopt(root);
}
