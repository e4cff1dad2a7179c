/** Makes a client, and all that was or will be made from it, follow the current transaction. */
import { checkDelay } from '../../core/options.js';
import { isObject, READY } from '../../core/thenable.js';
import { withTimeLimit } from '../../scope/wait.js';
import { currentContext } from '../../transactions/context.js';
import { rolledBack } from '../../transactions/errors.js';
import type { Anchor, Router } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { isolationOf, type PrismaInternals, type PrismaOptions, type PrismaPromise } from './internals.js';
import type { SendRequest, Ticket } from './internals.js';

const WHERE = '$transaction';

/** A ticket that the driver replaces with the real one when the request is sent. */
class Placeholder implements Ticket {
  readonly kind = 'itx';
  readonly id = 'context-decorators';

  /** @param anchor Keeps the client of a `$transaction` callback to its transaction, from any async context. */
  constructor(readonly anchor?: Anchor) {}
}

const CURRENT = new Placeholder();

/** @param send Sends a request that has no ticket to the current transaction. */
export function routeClient(client: PrismaInternals, router: Router<unknown>, send: SendRequest): void {
  const { _request: request, _transactionWithArray: plainBatch, _requestHandler: handler } = client;
  const plainSend = handler.request.bind(handler);
  const tickets = new WeakMap<PrismaInternals, Placeholder>();
  rerunUndoneQueries(client, router);

  const atHome = <R>(ticket: Ticket | undefined, work: () => R): R =>
    ticket instanceof Placeholder && ticket.anchor ? ticket.anchor(work) : work();

  async function transact(
    on: PrismaInternals,
    options: PrismaOptions | undefined,
    body: () => unknown,
  ): Promise<unknown> {
    const isolation =
      isolationOf(client, options ?? {}) ?? (currentContext(router) ? undefined : isolationOf(client));
    const ms = options?.timeout;
    if (ms !== undefined) checkDelay(WHERE, 'timeout', ms, 1);
    const limited = (): unknown =>
      ms === undefined
        ? body()
        : withTimeLimit(READY.then(body), ms, () => rolledBack(`${WHERE} ran past its timeout of ${ms} ms`));
    return await atHome(tickets.get(on), () =>
      router.transaction(limited, { isolation, manager: router.managerOf(on) }),
    );
  }

  // Extensions look for a ticket: that for read replicas sends a read without one to a replica.
  client._request = function (params) {
    if (!params.transaction && router.isRouting) params.transaction = CURRENT;
    return request.call(this, params);
  };

  handler.request = (each) => {
    const ticket = each.transaction;
    if (!ticket) return send(each);
    // A transaction that began before there was a driver, or a batch that was left to Prisma.
    if (!(ticket instanceof Placeholder) && (ticket.kind === 'itx' || !router.isRouting))
      return plainSend(each);
    return atHome(ticket, () => send({ ...each, transaction: undefined }));
  };

  // All batches of a tick are sent from the context of the first, so nothing of a transaction may wait for one.
  const { options: loader } = handler.dataloader;
  const { batchBy } = loader;
  loader.batchBy = (each) => (router.isRouting ? undefined : batchBy(each));

  // An error that the pool throws, such as that of a deadline, would lose its class.
  const handleError = handler.handleAndLogRequestError.bind(handler);
  handler.handleAndLogRequestError = (failure) => {
    const { error } = failure;
    if (router.isRouting && isObject(error) && error.code && !('clientVersion' in error))
      throw error as unknown;
    return handleError(failure);
  };

  client._transactionWithCallback = function ({ callback, options }) {
    return transact(this, options, () => {
      const ticket = new Placeholder(router.anchor());
      const bound = this._createItxClient(ticket);
      tickets.set(bound, ticket);
      return callback(bound);
    });
  };

  client._transactionWithArray = async function (call) {
    const isPlain = !router.isRouting && !tickets.has(this);
    // On SQLite a batch must wait for its turn at the one connection.
    if (isPlain && client._activeProvider !== 'sqlite') return await plainBatch.call(this, call);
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

/**
 * A query keeps the answer to its first run. So a retry that awaits it again would write nothing, and take the
 * undone row for its own. With this, a transaction runs anew a query whose earlier run was rolled back.
 */
function rerunUndoneQueries(client: PrismaInternals, router: object): void {
  const create = client._createPrismaPromise;
  client._createPrismaPromise = (send, spec): PrismaPromise => {
    let query = create(send, spec);
    let run: { readonly transaction: Transaction | undefined } | undefined;
    const running = (): PrismaPromise => {
      if (run && !run.transaction?.isUndone) return query;
      const transaction = currentContext(router)?.transaction;
      // Outside a transaction it would commit by itself, in code that may only be looking at the result.
      if (run && !transaction?.isActive) return query;
      if (run) query = create(send, spec);
      run = { transaction };
      return query;
    };
    return {
      spec,
      then: (onAnswer, onError) => running().then(onAnswer, onError),
      catch: (onError) => running().catch(onError),
      finally: (onEnd) => running().finally(onEnd),
      // A batch's ticket makes it run each time.
      requestTransaction: (ticket) => query.requestTransaction?.(ticket) ?? running(),
      [Symbol.toStringTag]: 'PrismaPromise',
    };
  };
}
