/**
 * Nest makes a `PrismaService` for each module that lists it, and a second one would write outside the transaction.
 * Such a *twin* has the class and the *address* of a client with a driver. A tenant's client or a replica has another.
 */
import { currentScope } from '../../scope/storage.js';
import { currentContext } from '../../transactions/context.js';
import { databaseOf, DIALECTS } from './dialects.js';
import { executeOn, settingsOf, type PrismaInternals, type Ticket } from './internals.js';

const routers = new WeakMap<PrismaInternals, object>();
const clients = new WeakMap<object, PrismaInternals>();
const addresses = new WeakMap<PrismaInternals, string | symbol>();

/** Refuses the queries of `client`'s twins while a transaction of `router` is open. */
export function refuseTwins(client: PrismaInternals, router: object): void {
  routers.set(client, router);
  clients.set(router, client);
  const subclass = Object.getPrototypeOf(client) as PrismaInternals;
  // It is the generated class, of which a second instance is deliberate, or it has the check already.
  if (Object.hasOwn(subclass, '_request')) return;
  const { _request: request } = subclass;
  subclass._request = function (params) {
    const own = this._originalClient;
    const others = currentScope().units.flatMap(({ database }) => {
      const other = database === routers.get(own) ? undefined : clients.get(database);
      return other?.constructor === own.constructor && currentContext(database)?.transaction.isActive
        ? [other]
        : [];
    });
    if (others.length === 0) return request.call(this, params);
    return refuseSameAddress(own, others, params.transaction).then(() => request.call(this, params));
  };
}

async function refuseSameAddress(
  own: PrismaInternals,
  others: PrismaInternals[],
  ticket?: Ticket,
): Promise<void> {
  const address = await addressOf(own, ticket?.kind === 'itx' ? ticket : undefined);
  if (!(await Promise.all(others.map((other) => addressOf(other)))).includes(address)) return;
  throw new TypeError(
    `This query is on a second ${own.constructor.name}, so it can't take part in the transaction. List that ` +
      'class in the providers of one module, and export it. To run outside the transaction, use detached().',
  );
}

/** The server is asked once, on the connection of `ticket`. An address that it doesn't tell equals no other. */
export async function addressOf(client: PrismaInternals, ticket?: Ticket): Promise<unknown> {
  if (!addresses.has(client)) {
    const { askAddress } = DIALECTS[databaseOf(client)];
    const rows = askAddress ? await executeOn(client, ticket, askAddress).catch(() => []) : undefined;
    addresses.set(client, rows?.length === 0 ? Symbol() : JSON.stringify([settingsOf(client), rows]));
  }
  return addresses.get(client);
}
