/**
 * Nest makes a `PrismaService` for each module that lists it, and a second one would write outside the transaction.
 * A client's *address* is its server, database, schema and role. A *twin* has the same class and address as a client
 * with a driver, and is refused in that client's transactions. A tenant's client or a replica has another address.
 */
import { currentScope } from '../../scope/storage.js';
import { currentContext } from '../../transactions/context.js';
import { DIALECTS } from './dialects.js';
import { databaseOf, executeOn, settingsOf, type PrismaInternals, type Ticket } from './internals.js';
import { routers } from './routing.js';

const clients = new WeakMap<object, PrismaInternals>();
const addresses = new WeakMap<PrismaInternals, string | symbol>();

/** Refuses the queries of `client`'s twins while a transaction of `router` is open. */
export function refuseTwins(client: PrismaInternals, router: object): void {
  clients.set(router, client);
  const subclass = Object.getPrototypeOf(client) as PrismaInternals;
  // Either the class has the check already, or it is Prisma's generated one, of which a second instance is deliberate.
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

/** It asks the server once, on the connection of `ticket`. Without an answer, the address is unlike every other. */
export async function addressOf(client: PrismaInternals, ticket?: Ticket): Promise<unknown> {
  if (!addresses.has(client)) {
    const { askAddress } = DIALECTS[databaseOf(client)];
    const rows = askAddress ? await executeOn(client, ticket, askAddress).catch(() => []) : undefined;
    addresses.set(client, rows?.length === 0 ? Symbol() : JSON.stringify([settingsOf(client), rows]));
  }
  return addresses.get(client);
}
