/** Every member of the `mongodb` package that the drivers use and the package doesn't publish. */
import type { ClientSession, MongoClient } from 'mongodb';
import { checkMembers } from '../databases/drivers.js';

export interface MongoCursor {
  session: ClientSession;
  readonly client: MongoClient;
  readonly cursorOptions: { readConcern?: unknown };
  /** Only the cursor of `runCursorCommand` has one. */
  readonly command?: object;
  withReadPreference(mode: 'primary'): unknown;
}

/** The methods of a cursor that send its first command, and each later one. */
export const [FIRST_READ, NEXT_READ] = ['_initialize', 'getMore'];

/** The client calls `startSession` itself, with `explicit: false`, for an operation that was given no session. */
export interface SessionOptions {
  readonly explicit?: boolean;
  /** The cursor that the session is for. */
  readonly owner?: unknown;
}

interface MongoInternals extends SessionOptions {
  readonly s?: { readonly activeSessions?: Set<ClientSession> };
  readonly transaction: { readonly isStarting: boolean; transition?(state: string): void };
}

export function checkClient(client: MongoClient): void {
  const session = startImplicitSession(client, undefined);
  const cursor = client.db().aggregate();
  const { explicit, transaction } = session as unknown as Partial<MongoInternals>;
  void Promise.allSettled([session.endSession(), cursor.close()]);
  const cursorMembers = [FIRST_READ, NEXT_READ, 'cursorOptions', 'client'];
  checkMembers('mongoDriver', 'mongodb', {
    ...Object.fromEntries(cursorMembers.map((name) => [name, Reflect.get(cursor, name)])),
    activeSessions: (client as unknown as MongoInternals).s?.activeSessions,
    explicit: explicit === false,
    snapshotEnabled: typeof session.snapshotEnabled === 'boolean',
    transition: transaction && 'isStarting' in transaction && 'transition' in transaction,
  });
}

export function startImplicitSession(client: MongoClient, owner: MongoCursor | undefined): ClientSession {
  return client.startSession({ owner, explicit: false } satisfies SessionOptions as object);
}

/** Returns the sessions that the user has started and not ended. */
export function explicitSessionsOf(client: MongoClient): ClientSession[] {
  return [...((client as unknown as MongoInternals).s?.activeSessions ?? [])].filter(
    ({ explicit }) => explicit,
  );
}

/** Calls `check` before each operation that names the session, which is when the client reads `snapshotEnabled`. */
export function beforeEachUse(session: ClientSession, check: () => void): ClientSession {
  const { snapshotEnabled } = session;
  const get = (): boolean => (check(), snapshotEnabled);
  return Object.defineProperty(session, 'snapshotEnabled', { get, enumerable: false });
}

/**
 * The client sends no abort for a transaction that it believes has not started. If only the first answer was lost,
 * the server would then keep the transaction's locks for a minute.
 */
export function assumeStarted(session: ClientSession): void {
  const { transaction } = session as unknown as MongoInternals;
  if (transaction.isStarting) transaction.transition?.('TRANSACTION_IN_PROGRESS');
}
