import type { ClientSession, MongoClient } from 'mongodb';
import { overrider } from './overrides.js';
import { unrouted, type Session, type SessionRouter } from './session.js';

/** What the client doesn't publish of a cursor. */
interface Cursor {
  session: ClientSession;
  readonly client: MongoClient;
  readonly cursorOptions: { readConcern?: unknown };
  /** Only that of `runCursorCommand` has one. */
  readonly command?: object;
  withReadPreference(mode: 'primary'): unknown;
}

/** A cursor belongs to the transaction of its first read, since the server ties it to that session. */
export function cursorRouter(router: SessionRouter): <T>(cursor: T) => T {
  const openedIn = new WeakMap<Cursor, Session>();
  return overrider<Cursor>({
    _initialize(initialize, [given], cursor) {
      const session = router.current();
      // After `rewind()` it still has the session of its last transaction.
      if (openedIn.delete(cursor) && !session) {
        const implicit = { owner: cursor, explicit: false };
        given = cursor.session = cursor.client.startSession(implicit as object);
      }
      if (!session) return initialize(given);

      refuseOwnTransaction(given as ClientSession);
      if (Reflect.get(given as object, 'owner') === cursor) void (given as ClientSession).endSession();
      openedIn.set(cursor, session);
      cursor.session = session.native;
      // It inherited both from its collection. In a transaction, only the transaction's are allowed.
      cursor.withReadPreference('primary');
      cursor.cursorOptions.readConcern = undefined;
      return session.run(cursor.command ? nameOf(cursor.command) : 'find', () => initialize(session.native));
    },

    getMore(getMore, args, cursor) {
      const session = openedIn.get(cursor);
      return session ? session.run('getMore', () => getMore(...args)) : unrouted(() => getMore(...args));
    },
  });
}

export function nameOf(command: unknown): string {
  return String(command instanceof Map ? command.keys().next().value : Object.keys(command ?? {})[0]);
}

/** Any other session of the user's is replaced by the transaction's. */
export function refuseOwnTransaction(session: ClientSession | null | undefined): void {
  if (!session?.inTransaction()) return;
  throw new TypeError(
    "This operation's session has a transaction of its own, so it can't take part in the current one. " +
      'Begin the outer transaction with db.transaction() or @transactional.',
  );
}
