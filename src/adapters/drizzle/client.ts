import type { Queryable } from '../databases/pools.js';

type Members = Record<PropertyKey, ((...args: unknown[]) => unknown) | undefined>;

/** Drizzle takes a connection for a stream or a migration, and sends all else through `query` or `execute`. */
const SENDS = ['query', 'execute'];
const TAKES_CONNECTION = ['connect', 'getConnection'];

/** The pool as Drizzle gets it. Each statement goes to what `current` gives at that moment. */
export function clientOn(pool: Queryable, current: () => Queryable): Queryable {
  const own = new Map<PropertyKey, (...args: unknown[]) => Promise<unknown>>();
  for (const name of [...SENDS, ...TAKES_CONNECTION].filter((each) => each in pool)) {
    own.set(name, async (...args) => {
      const target = current();
      if (target !== pool && !SENDS.includes(name)) {
        throw new TypeError(
          'Inside a transaction, Drizzle can take no connection of its own, as a stream or a migration does. ' +
            'Await the query, or run this outside with detached().',
        );
      }
      return await (target as unknown as Members)[name]?.(...args);
    });
  }
  return new Proxy(pool, { get: (_pool, name): unknown => own.get(name) ?? Reflect.get(pool, name) });
}
