/**
 * The driver changes one Prisma client, so that each *request* (one operation, after the extensions have run) goes to
 * the current transaction. That is a transaction of the pg pool, if Prisma's adapter was given one. Otherwise it is
 * an interactive transaction of Prisma's *engine*, which a request names by a *ticket*.
 */
import { expected } from '../../core/misuse.js';
import { checkChoice, checkOptions } from '../../core/options.js';
import { noteClient } from '../../scope/clients.js';
import { currentContext } from '../../transactions/context.js';
import type { Driver } from '../../transactions/driver.js';
import { withHandle } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { sqlRecords } from '../databases/sql-records.js';
import { pgRouter } from '../postgres/routed-pool.js';
import { databaseOf, DIALECTS, type DatabaseName } from './dialects.js';
import { engineRouter } from './engine-router.js';
import { internalsOf, isolationOf, isRust, type PrismaInternals, type SendRequest } from './internals.js';
import { routeClient } from './routing.js';
import { refuseTwins } from './twins.js';
import { asKnownClient } from './unknown-client.js';

const WHERE = 'prismaDriver';

/** A client and its extended clients have one engine, so they follow one current transaction. */
const drivers = new WeakMap<PrismaInternals, Driver<unknown>>();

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
  const original = internalsOf(client);
  const database = checkDatabase(original, options);
  const shared = drivers.get(original) ?? sharedDriver(original, database);
  drivers.set(original, shared);
  noteClient(original);
  return withHandle(shared, client);
}

function checkDatabase(
  client: PrismaInternals,
  options: { readonly database?: DatabaseName } = {},
): DatabaseName {
  checkOptions(WHERE, options, ['database']);
  const { database } = options;
  checkChoice(WHERE, 'database', database, Object.keys(DIALECTS));
  if (!database) throw expected(WHERE, "database to be 'postgresql', 'mysql' or 'sqlite'", database);
  const provider = databaseOf(client);
  if (provider === database) return database;
  throw new TypeError(`${WHERE}: database is '${database}', but the client was generated for '${provider}'.`);
}

function sharedDriver(client: PrismaInternals, database: DatabaseName): Driver<unknown> {
  const pool = client._engineConfig.adapter?.externalPool;
  const onPool = pool ? pgRouter(pool) : undefined;
  const send = client._requestHandler.request.bind(client._requestHandler);
  const router = onPool && !isRust(client) ? onPool : engineRouter(client, database, send);
  refuseTwins(client, router);
  routeClient(client, router, (request) => {
    // It throws in late work.
    const target = router.current();
    if (router === onPool) return sendThroughPool(router, () => send(request));
    if (!onPool?.isRouting) return (target as SendRequest)(request);
    throw new TypeError(
      `Prisma's Rust engine can't join a transaction of its pool. Use engineType = "client".`,
    );
  });

  const driver = router.driverOn<unknown>(client);
  const configured = isolationOf(client);
  return {
    ...driver,
    begin(run, options) {
      if (options.isolation || !configured) return driver.begin(run, options);
      (options.transaction as Transaction).connection.isolation = configured;
      return driver.begin(run, { ...options, isolation: configured });
    },
    records: sqlRecords(database, {
      query: (sql, values) => client.$queryRawUnsafe(sql, ...values),
      execute: (sql, values) => client.$executeRawUnsafe(sql, ...values),
    }),
  };
}

/** The commit waits for the request from now on, although its first statement reaches the pool some ticks later. */
async function sendThroughPool(router: object, send: () => Promise<unknown>): Promise<unknown> {
  const transaction = currentContext(router)?.transaction;
  transaction?.startWork();
  return await asKnownClient(send).finally(() => transaction?.finishWork());
}
