/**
 * Prisma sends all batches of one tick from the async context of the first, so on a routed pool they could run in
 * another caller's transaction. `prismaDriver` prevents that, and marks its requests as known. Inside a transaction
 * the pool refuses every other Prisma client. The pg entry loads this file, so it imports nothing else of this folder.
 */
import { isObject } from '../../core/thenable.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';

const KNOWN = {};

export function asKnownClient<R>(send: () => R): R {
  return runWithEntry(KNOWN, true, send);
}

/** It recognises Prisma's adapter by the keys of the query, and by the listener that the adapter adds to the pool. */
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
