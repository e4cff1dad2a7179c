import { checkChoice, checkOptions } from '../../core/options.js';
import { expected } from '../../core/misuse.js';
import type { Driver } from '../../transactions/driver.js';
import { routed, routerOf, withHandle, type Router } from '../../transactions/router.js';
import { prismaConnections } from './connections.js';
import { DIALECTS, type Database } from './dialects.js';
import { internalsOf, type Internals, type Send } from './internals.js';
import { stopConnectionLeaks } from './leaked-connections.js';
import { rerunUndoneQueries } from './reruns.js';
import { routeClient } from './routing.js';

const WHERE = 'prismaDriver';

/** A client and its extended clients have one engine, so they follow one current transaction. */
const drivers = new WeakMap<Internals, Driver<unknown>>();

/**
 * The driver for a Prisma client. From now on the client itself, its models and its extended clients run each query
 * in the transaction that is current when the query is awaited. `db.current()` gives `client`.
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
  return withHandle(shared, client);
}

function checkDatabase(client: Internals, options: { readonly database?: Database } = {}): Database {
  checkOptions(WHERE, options, ['database']);
  const { database } = options;
  checkChoice(WHERE, 'database', database, Object.keys(DIALECTS));
  if (!database) throw expected(WHERE, "database to be 'postgresql', 'mysql' or 'sqlite'", database);
  const provider = client._activeProvider === 'postgres' ? 'postgresql' : client._activeProvider;
  if (provider === database) return database;
  throw new TypeError(`${WHERE}: database is '${database}', but the client was generated for '${provider}'.`);
}

function sharedDriver(client: Internals, database: Database): Driver<unknown> {
  const maxWaitMs = (): number => (routerOf(driver) as Router<Send>).manager.maxWaitMs;
  const driver = routed(prismaConnections(client, database, maxWaitMs), (router) => {
    routeClient(client, router, database !== 'sqlite');
    rerunUndoneQueries(client, router);
    return client;
  });
  stopConnectionLeaks(client);
  return driver;
}
