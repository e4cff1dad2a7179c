/**
 * A *request* is one Prisma operation, after the extensions have run. The driver changes one client so that each of
 * its requests goes to the current transaction (routing.ts), which is of one of two kinds:
 *
 * - If Prisma's adapter was given a pg pool, it is a transaction of that routed pool.
 * - Otherwise it is an interactive transaction of Prisma's *engine* (engine.ts). A request names it by a *ticket*.
 */
import { expected } from '../../core/misuse.js';
import { checkChoice, checkOptions } from '../../core/options.js';
import { noteClient } from '../../scope/clients.js';
import { currentContext } from '../../transactions/context.js';
import type { Driver } from '../../transactions/driver.js';
import type { Router } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { sqlRecords } from '../databases/sql-records.js';
import { pgRouter } from '../postgres/routed-pool.js';
import { DIALECTS } from './dialects.js';
import { engineRouter } from './engine.js';
import { databaseOf, internalsOf, isolationOf, isRust } from './internals.js';
import type { DatabaseName, PrismaInternals, SendRequest } from './internals.js';
import { routeClient, routers } from './routing.js';
import { refuseTwins } from './twins.js';
import { asKnownClient } from './unknown-client.js';

const WHERE = 'prismaDriver';

/**
 * The driver for a Prisma client. From now on the client itself, its models and its extended clients run each query
 * in the transaction that is current when the query is awaited. `db.current()` returns `client`.
 *
 * @example
 * declare const prisma: { $transaction(): unknown; $connect(): unknown }; // Your PrismaClient.
 * const db = new Transactions(prismaDriver(prisma, { database: 'postgresql' }));
 */
export function prismaDriver<Client extends { $transaction: unknown; $connect: unknown }>(
  client: Client,
  options: {
    /** The `provider` of the schema's datasource. */
    readonly database: 'postgresql' | 'mysql' | 'sqlite';
  },
): Driver<Client> {
  const base = internalsOf(client);
  checkDatabase(base, options);
  const driver = (routers.get(base) ?? route(base)).driverOn(client);
  const defaultIsolation = isolationOf(base);
  return {
    ...driver,
    begin(run, options) {
      if (options.isolation || !defaultIsolation) return driver.begin(run, options);
      (options.transaction as Transaction).connection.isolation = defaultIsolation;
      return driver.begin(run, { ...options, isolation: defaultIsolation });
    },
    records: sqlRecords(options.database, {
      query: (sql, values) => base.$queryRawUnsafe(sql, ...values),
      execute: (sql, values) => base.$executeRawUnsafe(sql, ...values),
    }),
  };
}

function checkDatabase(client: PrismaInternals, options: { readonly database?: DatabaseName } = {}): void {
  checkOptions(WHERE, options, ['database']);
  const { database } = options;
  checkChoice(WHERE, 'database', database, Object.keys(DIALECTS));
  if (!database) throw expected(WHERE, "database to be 'postgresql', 'mysql' or 'sqlite'", database);
  const provider = databaseOf(client);
  if (provider === database) return;
  throw new TypeError(`${WHERE}: database is '${database}', but the client was generated for '${provider}'.`);
}

/** Chooses the kind of transaction for a client that has no driver yet, and routes the client's requests to it. */
function route(client: PrismaInternals): Router<unknown> {
  const pool = client._engineConfig.adapter?.externalPool;
  const poolRouter = pool ? pgRouter(pool) : undefined;
  const send = client._requestHandler.request.bind(client._requestHandler);
  const router = poolRouter && !isRust(client) ? poolRouter : engineRouter(client, send);
  refuseTwins(client, router);
  noteClient(client);
  routeClient(client, router, (request) => {
    // This throws in late work.
    const target = router.current();
    if (router === poolRouter) return sendThroughPool(router, () => send(request));
    if (!poolRouter?.isRouting) return (target as SendRequest)(request);
    throw new TypeError(
      `Prisma's Rust engine can't join a transaction of its pool. Use engineType = "client".`,
    );
  });
  return router;
}

/** A request's first statement reaches the pool some ticks later, and the commit must wait for it from now on. */
async function sendThroughPool(router: object, send: () => Promise<unknown>): Promise<unknown> {
  const transaction = currentContext(router)?.transaction;
  transaction?.startWork();
  try {
    return await asKnownClient(send);
  } finally {
    transaction?.finishWork();
  }
}
