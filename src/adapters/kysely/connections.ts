import { ignore } from '../../core/thenable.js';
import type { Router } from '../../transactions/router.js';
import { refusedStreamError } from '../databases/errors.js';
import type { Queryable } from '../databases/pools.js';
import type { Connection, Pooled } from './pool.js';

/** How Kysely begins a transaction. On MySQL a `set transaction` may come first. */
export const BEGIN = /^(begin$|start transaction|set transaction)/;
export const END = /^(commit|rollback)$/;

/** A connection that holds nothing of the pool's, and takes no stream. */
export function sendingBy(send: Connection['send']): Connection {
  return { send, forStream: refuseStream, release: ignore };
}

/** Each of its statements goes to the transaction that is current then, or else to one connection of the pool. */
export async function routedConnection(
  router: Router<Queryable>,
  takePooled: () => Promise<Pooled>,
): Promise<Connection> {
  if (router.isRouting) return sendingBy(async (sql, values) => await router.current().query(sql, values));

  const pooled = await takePooled();
  /** Inside `connection()`, Kysely runs a transaction by itself. Its statements must stay in that. */
  let hasOwnTransaction = false;
  const isRouted = (): boolean => router.isRouting && !hasOwnTransaction;
  return {
    async send(sql, values) {
      if (isRouted()) return await router.current().query(sql, values);
      hasOwnTransaction = BEGIN.test(sql) || (hasOwnTransaction && !END.test(sql));
      return await pooled.query(sql, values);
    },
    forStream: () => (isRouted() ? refuseStream() : pooled.streamer),
    release: (isBroken) => pooled.release(isBroken),
  };
}

function refuseStream(): never {
  throw refusedStreamError();
}
