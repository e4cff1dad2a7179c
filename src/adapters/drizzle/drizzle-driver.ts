import { expected } from '../../core/misuse.js';
import { checkType } from '../../core/options.js';
import { ignore, isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { routed, type Router } from '../../transactions/router.js';
import { isolationOf } from '../databases/isolation.js';
import { connectionsOf, type Queryable } from '../databases/pools.js';
import { clientOn } from './client.js';

/** What a Drizzle database keeps under `session`. It is not in Drizzle's published types. */
interface Session {
  client: unknown;
  logger: unknown;
  transaction(body: (tx: Database) => Promise<Database>): Promise<Database>;
}

interface Database {
  readonly session: Session;
  transaction(body: (tx: Database) => unknown, config?: Config): Promise<unknown>;
}

interface Config {
  readonly isolationLevel?: string;
  readonly accessMode?: string;
  readonly deferrable?: boolean;
  readonly withConsistentSnapshot?: boolean;
}

const WHERE = 'drizzleDriver';

/**
 * The driver for Drizzle on a pg or mysql2 pool. Its handle is the database that `make` builds on the client that
 * it is given. Each query of that runs in the transaction that is current when the query is executed.
 *
 * @example
 * import { drizzle } from 'drizzle-orm/node-postgres';
 * import { Pool } from 'pg';
 * const db = new Transactions(drizzleDriver(new Pool(), (client) => drizzle({ client })));
 */
export function drizzleDriver<
  Pool extends { connect: unknown } | { getConnection: unknown },
  Handle extends { transaction: unknown; select: unknown },
>(
  pool: Pool,
  make: (client: Pool extends { promise(): infer WithPromises } ? WithPromises : Pool) => Handle,
): Driver<Handle> {
  const connections = connectionsOf(pool, WHERE);
  checkType(WHERE, 'its second argument', make, 'function');
  return routed(connections, (router) => {
    const client = clientOn(connections.handle, () => router.current());
    const handle = make(client as never);
    const database = handle as unknown as Database;
    if (!isObject(database) || !isObject(database.session) || database.session.client !== client) {
      const what = 'a Drizzle database on the client that its function is given';
      throw expected(WHERE, what, handle, 'Write (client) => drizzle({ client }).');
    }
    database.transaction = ownTransactions(router, database.session, connections.handle);
    return handle;
  });
}

/** Drizzle's `transaction()`, as one of ours. Its `tx` stays on that transaction, wherever it is passed. */
function ownTransactions(
  router: Router<Queryable>,
  session: Session,
  pool: Queryable,
): Database['transaction'] {
  return async function transaction(body, config = {}) {
    const { isolationLevel, accessMode, deferrable, withConsistentSnapshot } = config;
    if (withConsistentSnapshot) {
      throw new TypeError(
        `${WHERE}: withConsistentSnapshot is not supported. Read first, which takes the snapshot.`,
      );
    }
    return await router.transaction(
      async () => {
        const connection = router.current();
        if (deferrable) await connection.query('SET TRANSACTION DEFERRABLE');
        const client = clientOn(pool, () => connection);
        return await body(Object.assign(await txOn(session, client), { transaction }));
      },
      { isolation: isolationOf(isolationLevel), readOnly: accessMode === 'read only' },
    );
  };
}

/**
 * Drizzle makes the `tx`, in an empty transaction whose BEGIN and COMMIT go nowhere. Its classes can't be imported
 * here, since the user's may be those of the other module format.
 */
async function txOn(shared: Session, client: Queryable): Promise<Database> {
  const session = Object.create(shared) as Session;
  session.client = { query: () => Promise.resolve([{}]) };
  session.logger = { logQuery: ignore };
  const tx = await session.transaction((made) => Promise.resolve(made));
  Object.assign(session, { client, logger: shared.logger });
  return tx;
}
