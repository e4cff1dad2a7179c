/** Makes a client, and all that was or will be made from it, follow the current transaction. */
import { READY } from '../../core/thenable.js';
import { checkDelay } from '../../core/options.js';
import { currentScope, runInScope, type Scope } from '../../scope/storage.js';
import { withTimeLimit } from '../../scope/wait.js';
import { currentContext } from '../../transactions/context.js';
import { rolledBack } from '../../transactions/errors.js';
import type { Router } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import type { Internals, PrismaOptions, PrismaPromise, Send, Ticket } from './internals.js';
import { isolationOf } from './isolation.js';

const WHERE = '$transaction';

/** A ticket that the driver replaces with the real one when the request is sent. */
class Placeholder implements Ticket {
  readonly kind = 'itx';
  readonly id = 'context-decorators';

  /** @param home For the client that `$transaction` gives to its callback: where that callback runs. */
  constructor(readonly home?: { readonly scope: Scope | undefined; readonly transaction: unknown }) {}
}

const CURRENT = new Placeholder();

/** Changes only this client, and no prototype. */
export function routeClient(client: Internals, router: Router<Send>, batchesPlainly: boolean): void {
  const { _request: request, _transactionWithArray: plainBatch, _requestHandler: handler } = client;
  const plainSend = handler.request.bind(handler);
  const tickets = new WeakMap<Internals, Placeholder>();

  /** A callback's client keeps to its transaction from any async context, as it does without the driver. */
  function atHome<R>(ticket: Ticket | undefined, work: () => R): R {
    const home = ticket instanceof Placeholder && ticket.home;
    if (!home) return work();
    let transaction: Transaction | undefined = currentContext(router)?.transaction;
    while (transaction && transaction !== home.transaction) transaction = transaction.parent;
    return transaction ? work() : runInScope(home.scope, work);
  }

  async function transact(
    on: Internals,
    options: PrismaOptions | undefined,
    body: () => unknown,
  ): Promise<unknown> {
    const isolation = isolationOf(WHERE, options?.isolationLevel);
    const ms = options?.timeout;
    if (ms !== undefined) checkDelay(WHERE, 'timeout', ms, 1);
    const limited = (): unknown =>
      ms === undefined
        ? body()
        : withTimeLimit(READY.then(body), ms, () => rolledBack(`${WHERE} ran past its timeout of ${ms} ms`));
    return await atHome(tickets.get(on), () => router.transaction(limited, isolation && { isolation }));
  }

  // Extensions look for a ticket: that for read replicas sends a read without one to a replica.
  client._request = function (params) {
    if (!params.transaction && router.isRouting) params.transaction = CURRENT;
    return request.call(this, params);
  };

  handler.request = (each) => {
    const ticket = each.transaction;
    if (!ticket) return router.current()(each);
    // A transaction that began before there was a driver, or a batch that was left to Prisma.
    if (!(ticket instanceof Placeholder) && (ticket.kind === 'itx' || !router.isRouting))
      return plainSend(each);
    return atHome(ticket, () => router.current()({ ...each, transaction: undefined }));
  };

  client._transactionWithCallback = function ({ callback, options }) {
    return transact(this, options, () => {
      const ticket = new Placeholder({
        scope: currentScope(),
        transaction: currentContext(router)?.transaction,
      });
      const bound = this._createItxClient(ticket);
      tickets.set(bound, ticket);
      return callback(bound);
    });
  };

  client._transactionWithArray = async function (call) {
    if (batchesPlainly && !router.isRouting && !tickets.has(this)) return await plainBatch.call(this, call);
    // Like a single query, it is refused in work that outlived its transaction.
    atHome(tickets.get(this), () => router.current());
    return await transact(this, call.options, () => runInOrder(call.promises));
  };
}

async function runInOrder(promises: readonly (PrismaPromise | undefined)[]): Promise<unknown[]> {
  if (!promises.every((each): each is PrismaPromise => each?.[Symbol.toStringTag] === 'PrismaPromise')) {
    throw new TypeError(`${WHERE}: expected an array of Prisma queries that have not been awaited.`);
  }
  const results: unknown[] = [];
  for (const [index, promise] of promises.entries()) {
    // With `await` alone, a second attempt at the same array would get the first one's results and write nothing.
    results.push(
      await (promise.requestTransaction?.({ kind: 'batch', id: 0, index, lock: READY }) ?? promise),
    );
  }
  return results;
}
