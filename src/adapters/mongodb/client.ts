/** Makes a client, and all that is made from it, use the session of the current transaction. */
import type { ClientSession, MongoClient } from 'mongodb';
import { isObject } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import * as internals from './mongodb-internals.js';
import { overrider, type MethodOverride } from './overrides.js';
import { unrouted, type SessionRouter, type TransactionSession } from './session.js';

interface RoutedClient {
  readonly router: SessionRouter;
  /** These two route a `Db` or a collection that was made before the client was routed. */
  readonly routeDb: (db: object) => unknown;
  readonly routeCollection: (collection: object) => unknown;
}

/** MongoDB refuses an operation in a transaction that has a read preference or a concern of its own. */
const TRANSACTION_DEFAULTS = { readPreference: 'primary', readConcern: undefined, writeConcern: undefined };

const clients = /* @__PURE__ */ new WeakMap<object, RoutedClient>();

export function findRouted(client: object | undefined): RoutedClient | undefined {
  return client && clients.get(client);
}

/**
 * It overrides only the operations that MongoDB allows in a transaction. Any other one asks `startSession` for a
 * session, and inside a transaction it is refused there.
 */
export function routeClient(client: MongoClient, router: SessionRouter): RoutedClient {
  internals.checkClient(client);
  noteClient(client);
  const operation = (name: string, optionsAt: number): MethodOverride => inSession(router, name, optionsAt);
  /** `optionsAt` is the index of the options among the arguments of each of these methods. */
  const operations = (optionsAt: number, ...names: string[]): Record<string, MethodOverride> =>
    Object.fromEntries(names.map((name) => [name, operation(name, optionsAt)]));
  const watch = refusedInside(router, "A change stream can't be opened in a transaction. Use detached().");

  const routeCursor = cursorOverrider(router);
  const routeBulk = overrider(operations(0, 'execute'));
  const routeCollection: <T>(collection: T) => T = overrider({
    ...operations(1, 'insertOne', 'insertMany', 'bulkWrite', 'deleteOne', 'deleteMany', 'findOneAndDelete'),
    ...operations(1, 'findOne', 'countDocuments', 'createIndexes'),
    ...operations(2, 'updateOne', 'updateMany', 'replaceOne', 'findOneAndUpdate', 'findOneAndReplace'),
    ...operations(2, 'distinct'),
    // The options of its command may come as a third argument, after those of the index.
    createIndex: (original, args, self) => operation('createIndex', args[2] ? 2 : 1)(original, args, self),
    find: returning(routeCursor),
    aggregate: returning(routeCursor),
    initializeOrderedBulkOp: returning(routeBulk),
    initializeUnorderedBulkOp: returning(routeBulk),
    rename: async (original, args) => routeCollection(await original(...args)),
    watch,
  });
  const routeDb = overrider({
    ...operations(2, 'createIndex'),
    command: (original, args, self) => operation(nameOf(args[0]), 1)(original, args, self),
    collection: returning(routeCollection),
    collections: async (original, args) => ((await original(...args)) as object[]).map(routeCollection),
    createCollection: async (original, args, self) =>
      routeCollection(await operation('createCollection', 1)(original, args, self)),
    renameCollection: async (original, args) => routeCollection(await original(...args)),
    aggregate: returning(routeCursor),
    runCursorCommand: returning(routeCursor),
    watch,
  });
  const routeSession = userSessionOverrider(router);
  internals.explicitSessionsOf(client).forEach(routeSession);

  overrider({
    ...operations(1, 'bulkWrite'),
    db: returning(routeDb),
    watch,
    // Only a command's events belong to a call. The others would run in the context that opened their socket or timer.
    emit: (emit, args) =>
      String(args[0]).startsWith('command') ? emit(...args) : unrouted(() => emit(...args)),
    startSession(original, args) {
      const { explicit, owner } = (args[0] ?? {}) as internals.SessionOptions;
      if (explicit !== false) return routeSession(original(...args) as ClientSession);
      // The client wants a session for itself: for a cursor, or for an operation that is not routed.
      if (isObject(owner)) routeCursor(owner);
      else refuseUnrouted(router);
      return original(...args);
    },
  })(client);

  const routedClient = { router, routeDb, routeCollection };
  clients.set(client, routedClient);
  return routedClient;
}

/** Overrides an operation so that, inside a transaction, its options name that transaction's session. */
function inSession(router: SessionRouter, name: string, optionsAt: number): MethodOverride {
  const run = async (original: (...args: unknown[]) => unknown, args: unknown[]): Promise<unknown> => {
    const session = router.current();
    if (!session) return await original(...args);
    const options = args[optionsAt] as { session?: ClientSession | null } | undefined;
    refuseOwnTransaction(options?.session);
    args[optionsAt] = { ...options, ...TRANSACTION_DEFAULTS, session: session.native };
    return await session.run(name, () => original(...args));
  };
  return (original, args) => (router.isRouting ? run(original, args) : original(...args));
}

/** Routes the sessions that the user starts. Outside our transactions they behave as the library made them. */
function userSessionOverrider(router: SessionRouter): (session: ClientSession) => ClientSession {
  const route = overrider<ClientSession>({
    withTransaction(original, args, session) {
      const body = args[0] as (session: ClientSession) => unknown;
      if (!router.isRouting) return original(...args);
      return router.transaction(() => body(session), { propagation: 'join' });
    },
    startTransaction: refusedInside(
      router,
      "startTransaction() can't be called inside a transaction, since MongoDB has no savepoints. " +
        "Use withTransaction(), which joins it, or db.transaction({ propagation: 'new' }).",
    ),
  });
  // A routed operation names our session instead, so one that uses this session inside a transaction is not routed.
  return (session) => route(internals.beforeEachUse(session, () => refuseUnrouted(router)));
}

/** A cursor belongs to the transaction of its first read, since the server ties it to that session. */
function cursorOverrider(router: SessionRouter): <T>(cursor: T) => T {
  const openedIn = new WeakMap<object, TransactionSession>();
  return overrider<internals.MongoCursor>({
    [internals.FIRST_READ](read, args, cursor) {
      const session = router.current();
      // After `rewind()` the cursor still has the session of its last transaction.
      if (openedIn.delete(cursor) && !session)
        cursor.session = internals.startImplicitSession(cursor.client, cursor);
      if (!session) return read(cursor.session);

      const given = args[0] as ClientSession;
      refuseOwnTransaction(given);
      if (!given.explicit) void given.endSession();
      openedIn.set(cursor, session);
      cursor.session = session.native;
      cursor.withReadPreference('primary');
      cursor.cursorOptions.readConcern = undefined;
      return session.run(cursor.command ? nameOf(cursor.command) : 'find', () => read(session.native));
    },

    [internals.NEXT_READ](read, args, cursor) {
      const session = openedIn.get(cursor);
      return session ? session.run('getMore', () => read(...args)) : unrouted(() => read(...args));
    },
  });
}

function nameOf(command: unknown): string {
  return String(command instanceof Map ? command.keys().next().value : Object.keys(command ?? {})[0]);
}

/** The transaction's session replaces one that the user passes, unless that has a transaction of its own. */
function refuseOwnTransaction(session: ClientSession | null | undefined): void {
  if (!session?.inTransaction()) return;
  throw new TypeError(
    "This operation's session has a transaction of its own, so it can't take part in the current one. " +
      'Begin the outer transaction with db.transaction() or @transactional.',
  );
}

function refuseUnrouted(router: SessionRouter): void {
  if (!router.current()) return;
  throw new TypeError(
    "This operation can't take part in the transaction: MongoDB doesn't allow it in one, or its Db or " +
      'collection was made before the driver. To run it outside the transaction, use detached().',
  );
}

function refusedInside(router: SessionRouter, message: string): MethodOverride {
  return (original, args) => {
    if (router.current()) throw new TypeError(message);
    return original(...args);
  };
}

function returning(route: (made: unknown) => unknown): MethodOverride {
  return (original, args) => route(original(...args));
}
