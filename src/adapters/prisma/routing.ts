/** Makes a client, and all that was or will be made from it, follow the current transaction. */
import { checkDelay } from '../../core/options.js';
import { isObject, READY } from '../../core/thenable.js';
import { withTimeLimit } from '../../scope/wait.js';
import { currentContext, firstOpen, nearestContext } from '../../transactions/context.js';
import { rolledBack } from '../../transactions/errors.js';
import type { Anchor, Router } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { databaseOf, isolationOf } from './internals.js';
import type { PrismaInternals, PrismaOptions, PrismaPromise, SendRequest, Ticket } from './internals.js';

const WHERE = '$transaction';

/** The router of each base client. Its extended clients have the same engine, and so the same current transaction. */
export const routers = new WeakMap<PrismaInternals, Router<unknown>>();

/** A ticket that the driver replaces with the real one when the request is sent. */
class Placeholder implements Ticket {
  readonly kind = 'itx';
  readonly id = 'context-decorators';

  /** @param anchor Keeps the `tx` of a `$transaction` callback on its transaction, wherever it is used. */
  constructor(readonly anchor?: Anchor) {}
}

const CURRENT = new Placeholder();

function inTransactionOf<R>(ticket: Ticket | undefined, work: () => R): R {
  return ticket instanceof Placeholder && ticket.anchor ? ticket.anchor(work) : work();
}

/**
 * Whether a write outside a transaction could wait for ever for a row of one that its caller has suspended. MySQL
 * limits such a wait itself, and on SQLite it is a wait for the one connection.
 */
export function mayWaitForCaller(client: PrismaInternals, router: object): boolean {
  return firstOpen(nearestContext(router)) !== undefined && databaseOf(client) === 'postgresql';
}

/** @param send Sends a request that has no ticket to the current transaction. */
export function routeClient(client: PrismaInternals, router: Router<unknown>, send: SendRequest): void {
  const { _request: request, _transactionWithArray: plainBatch, _requestHandler: handler } = client;
  const plainSend = handler.request.bind(handler);
  /** The ticket of each `tx`. */
  const tickets = new WeakMap<PrismaInternals, Placeholder>();
  routers.set(client, router);
  rerunUndoneQueries(client, router);

  /** Runs a call of `$transaction` on the client `on` as a transaction or savepoint of ours. */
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
    return await inTransactionOf(tickets.get(on), () =>
      router.transaction(limited, { isolation, manager: router.managerOf(on) }),
    );
  }

  // Extensions must see a ticket inside a transaction. The one for read replicas would send a read to a replica.
  client._request = function (params) {
    if (!params.transaction && router.isRouting) params.transaction = CURRENT;
    return request.call(this, params);
  };

  handler.request = (each) => {
    const ticket = each.transaction;
    if (!ticket) return send(each);
    // Prisma's own tickets come from a transaction that began before there was a driver, or a batch outside ours.
    if (!(ticket instanceof Placeholder) && (ticket.kind === 'itx' || !router.isRouting))
      return plainSend(each);
    return inTransactionOf(ticket, () => send({ ...each, transaction: undefined }));
  };

  // Prisma sends all batches of a tick from the context of the first, so a transaction's requests are not batched.
  const { options: loader } = handler.dataloader;
  const { batchBy } = loader;
  loader.batchBy = (each) => (router.isRouting ? undefined : batchBy(each));

  // Prisma would replace an error that the routed pool throws, such as a `DeadlineError`, with one of its own.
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
    const isPlain = !router.isRouting && !tickets.has(this) && !mayWaitForCaller(client, router);
    // On SQLite a batch must wait for its turn at the one connection.
    if (isPlain && databaseOf(client) !== 'sqlite') return await plainBatch.call(this, call);
    // This throws in late work, where a batch is refused like a single query.
    inTransactionOf(tickets.get(this), () => router.current());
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
 * A Prisma query remembers the answer to its first run. A retry that awaited it again would write nothing, and get
 * the row that was rolled back. So a transaction runs a query again if its earlier run was rolled back.
 */
function rerunUndoneQueries(client: PrismaInternals, router: object): void {
  const create = client._createPrismaPromise;
  client._createPrismaPromise = (send, spec): PrismaPromise => {
    let query = create(send, spec);
    let run: { readonly transaction: Transaction | undefined } | undefined;
    const running = (): PrismaPromise => {
      if (run && !run.transaction?.isUndone) return query;
      const transaction = currentContext(router)?.transaction;
      // Outside a transaction a second run would commit by itself, though the caller may only want to see the result.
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
      // Given a batch's ticket, Prisma runs the query again by itself.
      requestTransaction: (ticket) => query.requestTransaction?.(ticket) ?? running(),
      [Symbol.toStringTag]: 'PrismaPromise',
    };
  };
}
