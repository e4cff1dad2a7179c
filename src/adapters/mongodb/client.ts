/** Makes a client, and all that is made from it, use the session of the current transaction. */
import type { ClientSession } from 'mongodb';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { cursorRouter, nameOf, refuseOwnTransaction } from './cursors.js';
import { overrider, type Override } from './overrides.js';
import type { SessionRouter } from './session.js';

export interface RoutedClient {
  readonly driver: Driver<SessionRouter>;
  /** These route, in place, what was made before the client was routed. */
  readonly routeDb: (db: object) => unknown;
  readonly routeCollection: (collection: object) => unknown;
}

const clients = /* @__PURE__ */ new WeakMap<object, RoutedClient>();

export function findRouted(client: object | undefined): RoutedClient | undefined {
  return client && clients.get(client);
}

/** Only what a transaction allows is listed. Whatever else asks for a session is refused, in `startSession`. */
export function routeClient(client: object, driver: Driver<SessionRouter>): RoutedClient {
  const router = driver.handle;
  const operation = (name: string, optionsAt: number): Override => inSession(router, name, optionsAt);
  const operations = (optionsAt: number, ...names: string[]): Record<string, Override> =>
    Object.fromEntries(names.map((name) => [name, operation(name, optionsAt)]));
  const watch = refusedInside(router, "A change stream can't be opened in a transaction. Use detached().");

  const routeCursor = cursorRouter(router);
  const routeBulk = overrider(operations(0, 'execute'));
  const routeCollection: <T>(collection: T) => T = overrider({
    ...operations(1, 'insertOne', 'insertMany', 'bulkWrite', 'deleteOne', 'deleteMany', 'findOneAndDelete'),
    ...operations(1, 'findOne', 'countDocuments', 'createIndexes'),
    ...operations(2, 'updateOne', 'updateMany', 'replaceOne', 'findOneAndUpdate', 'findOneAndReplace'),
    ...operations(2, 'distinct'),
    // Its command's options may come after those of the index.
    createIndex: (original, args, self) => operation('createIndex', args[2] ? 2 : 1)(original, args, self),
    find: giving(routeCursor),
    aggregate: giving(routeCursor),
    initializeOrderedBulkOp: giving(routeBulk),
    initializeUnorderedBulkOp: giving(routeBulk),
    rename: async (original, args) => routeCollection(await original(...args)),
    watch,
  });
  const routeDb = overrider({
    ...operations(2, 'createIndex'),
    command: (original, args, self) => operation(nameOf(args[0]), 1)(original, args, self),
    collection: giving(routeCollection),
    collections: async (original, args) => ((await original(...args)) as object[]).map(routeCollection),
    createCollection: async (original, args, self) =>
      routeCollection(await operation('createCollection', 1)(original, args, self)),
    renameCollection: async (original, args) => routeCollection(await original(...args)),
    aggregate: giving(routeCursor),
    runCursorCommand: giving(routeCursor),
    watch,
  });
  const routeSession = sessionRouter(router);

  overrider({
    ...operations(1, 'bulkWrite'),
    db: giving(routeDb),
    watch,
    // The client calls this itself, with `explicit: false`, for each operation that was given no session.
    startSession(original, args) {
      const { explicit, owner } = (args[0] ?? {}) as { explicit?: boolean; owner?: unknown };
      if (explicit !== false) return routeSession(original(...args) as ClientSession);
      if (isObject(owner)) routeCursor(owner);
      else refuseToEscape(router);
      return original(...args);
    },
  })(client);

  const routedClient = { driver, routeDb, routeCollection };
  clients.set(client, routedClient);
  return routedClient;
}

function inSession(router: SessionRouter, name: string, optionsAt: number): Override {
  const run = async (original: (...args: unknown[]) => unknown, args: unknown[]): Promise<unknown> => {
    const session = router.current();
    if (!session) return await original(...args);
    const options = args[optionsAt] as { session?: ClientSession | null } | undefined;
    refuseOwnTransaction(options?.session);
    args[optionsAt] = { ...options, session: session.native, readPreference: 'primary' };
    return await session.run(name, () => original(...args));
  };
  return (original, args) => (router.isRouting ? run(original, args) : original(...args));
}

/** For the sessions that the user starts. Outside our transactions they are the library's, unchanged. */
function sessionRouter(router: SessionRouter): (session: ClientSession) => ClientSession {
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
  return (session) => {
    // The client reads this before each operation that names a session. Those that were routed name ours.
    const { snapshotEnabled } = session;
    const get = (): boolean => (refuseToEscape(router), snapshotEnabled);
    return route(Object.defineProperty(session, 'snapshotEnabled', { get, enumerable: false }));
  };
}

function refuseToEscape(router: SessionRouter): void {
  if (!router.current()) return;
  throw new TypeError(
    "This operation can't take part in the transaction: MongoDB doesn't allow it in one, or its Db or " +
      'collection was made before the driver. To run it outside the transaction, use detached().',
  );
}

function refusedInside(router: SessionRouter, message: string): Override {
  return (original, args) => {
    if (router.current()) throw new TypeError(message);
    return original(...args);
  };
}

function giving(route: (made: unknown) => unknown): Override {
  return (original, args) => route(original(...args));
}
