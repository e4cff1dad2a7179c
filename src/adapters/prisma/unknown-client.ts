/**
 * Prisma sends all batches of one tick from the async context of the first, so on a routed pool they would land in
 * a stranger's transaction. Only `prismaDriver` separates them. The pool therefore refuses any other Prisma client.
 */
import { isObject } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';

const KNOWN = {};

export function asKnownClient<R>(send: () => R): R {
  return runWithEntry(KNOWN, true, send);
}

/** For a statement inside a transaction. Prisma's adapter shows in the keys of its queries, and in its listener. */
export function refuseUnknownPrisma(
  pool: { listeners(event: 'error'): { name: string }[] },
  query: unknown,
): void {
  if (!isObject(query) || !query.rowMode || lookUp(KNOWN, currentScope())) return;
  // Drizzle's queries can have the same keys, but in another order.
  if (!Object.keys(query).join().endsWith('text,values,rowMode,types')) return;
  if (!pool.listeners('error').some(({ name }) => name === 'onIdleClientError')) return;
  throw new TypeError(
    "This Prisma client has no driver, so it can't take part in the pool's transaction. Call " +
      'prismaDriver(prisma, { database }) once, or use detached().',
  );
}
