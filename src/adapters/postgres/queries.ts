/**
 * pg's `query` inside a transaction, in each of its forms. Besides SQL or a query config, it takes a *submittable*:
 * an object that writes the protocol's messages itself, such as a cursor, a query stream or a COPY.
 */
import type { Duplex } from 'node:stream';
import type { PoolClient, QueryConfig, QueryResult } from 'pg';
import { ignore, isObject } from '../../core/thenable.js';
import type { Connection } from '../../transactions/connection.js';
import { currentContext } from '../../transactions/context.js';
import type { Transaction } from '../../transactions/transaction.js';
import { Borrower, type Sender } from '../databases/borrower.js';
import { inCallersScope } from '../databases/pools.js';
import {
  cursorOf,
  socketOf,
  SUBMITTABLE_METHODS,
  type PgCursor,
  type PgWire,
  type Submittable,
} from './internals.js';

export type PgCallback = (error: unknown, ...results: never[]) => void;
type PgQuery = QueryConfig<unknown[]> & { callback?: PgCallback };

let lastPortal = 0;

export function isSubmittable(query: unknown): query is Submittable {
  return isObject(query) && typeof query.submit === 'function';
}

export function callbackIn([, values, callback]: unknown[]): PgCallback | undefined {
  return (callback ?? (typeof values === 'function' ? values : undefined)) as PgCallback | undefined;
}

/** Returns `answer`, or passes it to `callback`. If the callback throws, that is an uncaught exception, as with pg. */
export function deliver<T>(answer: Promise<T>, callback: PgCallback | undefined): Promise<T> | undefined {
  if (!callback) return answer;
  answer.then(
    (result) => process.nextTick(callback, null, result),
    (error: unknown) => process.nextTick(callback, error),
  );
  return undefined;
}

/** Makes the callbacks and events of a cursor or stream run in the calling code's scope. */
export function bindSubmittable(submittable: object): void {
  const methods = submittable as Partial<Record<string, PgCallback>>;
  for (const name of SUBMITTABLE_METHODS) if (methods[name]) methods[name] = inCallersScope(methods[name]);
}

export function textOf(query: unknown): string | undefined {
  return typeof query === 'string' ? query : (query as PgQuery | undefined)?.text;
}

/** Removes the callback from the arguments of `query`, so that pg returns a promise. */
export function withoutCallback([query, values]: unknown[]): [PgQuery, unknown[] | undefined] {
  const config = query as PgQuery;
  return [
    config.callback
      ? (Object.create(config, { callback: { value: undefined, writable: true } }) as PgQuery)
      : config,
    typeof values === 'function' ? undefined : (values as unknown[] | undefined),
  ];
}

/** Sends SQL or a query config, and ignores any callback. */
export function sendQuery(sender: Sender<PoolClient>, args: unknown[]): Promise<QueryResult> {
  const [query, values] = withoutCallback(args);
  return sender.send((client) => client.query(query, values), textOf(query), values ?? query.values);
}

/** Does what a client's `query` does with `args`, but sends the statement through `sender`. */
export function queryThrough(router: object, sender: Sender<PoolClient>, args: unknown[]): unknown {
  const [query] = args;
  const callback = callbackIn(args);
  if (!isSubmittable(query)) {
    const answer = sendQuery(sender, args);
    // Before 8.23.1 pg leaves its callback in each config that it has run, so the caller may want the promise too.
    if (!callback) void deliver(answer, (query as PgQuery).callback);
    return deliver(answer, callback);
  }
  if (callback) query.callback ??= callback;
  bindSubmittable(query);
  const cursor = cursorOf(query);
  if (cursor) readInSteps(router, sender, cursor);
  else sendWhole(router, sender, query);
  return query;
}

/** Returns the transaction that a statement of the calling code would run in. */
function transactionOf(router: object, sender: Sender<PoolClient>): Transaction | undefined {
  return sender instanceof Borrower ? sender.transaction : currentContext(router)?.transaction;
}

/** Sends a COPY or a `Query` as one statement, which has the connection until the server has answered it. */
function sendWhole(router: object, sender: Sender<PoolClient>, query: Submittable): void {
  let isSent = false;
  let watchdog: ReturnType<typeof setInterval> | undefined;
  const run = (client: PoolClient): Promise<void> =>
    new Promise((resolve, reject) => {
      const [onError, onReady] = [query.handleError.bind(query), query.handleReadyForQuery.bind(query)];
      query.handleError = (error, wire) => (reject(error), onError(error, wire));
      query.handleReadyForQuery = (wire) => (resolve(), onReady(wire));
      client.query(query as never);
      isSent = true;
      const connection = transactionOf(router, sender)?.connection;
      if (connection && 'pipe' in query) watchdog = failIfStalled(query as never, client, connection);
    });
  sender
    .send(run, query.text, query.values)
    .finally(() => clearInterval(watchdog))
    // pg reports the failure of a statement that it got. One that was refused must be told here.
    .catch((error: unknown) => isSent || process.nextTick(() => query.handleError(error)));
}

/**
 * Closes the connection if a COPY makes no progress between two checks while statements are queued behind it. The
 * code at the other end of its stream may be waiting for one of them, which would hang for ever.
 */
function failIfStalled(
  copy: Duplex,
  client: PoolClient,
  connection: Connection,
): ReturnType<typeof setInterval> {
  const socket = socketOf(client);
  let bytesAtStall: number | undefined;
  return setInterval(() => {
    const waitsForUser = copy.readableLength > 0 || (copy.writable && copy.writableLength === 0);
    const bytes =
      waitsForUser && connection.waiting > 0 && socket ? socket.bytesRead + socket.bytesWritten : undefined;
    if (bytes !== undefined && bytes === bytesAtStall) {
      const fix =
        "A COPY has the connection to itself, so its stream can't wait for the transaction's other statements.";
      socket?.destroy(new TypeError(`A COPY has stalled while other statements wait for it. ${fix}`));
    }
    bytesAtStall = bytes;
  }, connection.manager.maxWaitMs / 2);
}

/**
 * Replaces a cursor's `read` and `close`, since pg-cursor would keep the connection to itself until it is closed. Here
 * the cursor is a named portal, which lasts as long as the transaction does, and each read is a FETCH. So other
 * statements can run between two reads.
 */
function readInSteps(router: object, sender: Sender<PoolClient>, cursor: PgCursor): void {
  const portal = `context_decorators_${++lastPortal}`;
  const {
    text,
    values,
    _conf: { rowMode, types },
  } = cursor;
  let isDone = false;
  const openPortal = (wire: PgWire): void => (wire.parse({ text }), wire.bind({ portal, values }));
  const opened = sender.send((client) => exchange(client, openPortal), text, values);
  const fail = (error: unknown): void => {
    if (!isDone && cursor.listenerCount('error') > 0) cursor.emit('error', error);
    isDone = true;
  };
  opened.catch(fail);

  const close = async (): Promise<void> => {
    const wasDone = isDone;
    isDone = true;
    if (wasDone || transactionOf(router, sender)?.isActive === false) return;
    // A savepoint's rollback may have closed the portal. SQL's CLOSE would then fail, but the protocol's message doesn't.
    const closePortal = (wire: PgWire): void => wire.close({ type: 'P', name: portal });
    await sender.send((client) => exchange(client, closePortal)).catch(ignore);
  };
  const read = async (count: number): Promise<QueryResult> => {
    await opened;
    if (isDone) return { command: 'FETCH', rowCount: 0, oid: 0, fields: [], rows: [] };
    const fetch = { text: `FETCH ${Math.trunc(count) || 'ALL'} FROM ${portal}`, rowMode, types };
    const result = await sender.send((client) => client.query(fetch));
    for (const row of result.rows) cursor.emit('row', row, result);
    if (result.rows.length !== count) await close().then(() => cursor.emit('end', result));
    return result;
  };
  const readInOpenersScope = inCallersScope(read);
  Object.assign(cursor, {
    close: (callback?: PgCallback) => deliver(close(), callback),
    read(count: number, callback?: (error: unknown, rows?: unknown[], result?: QueryResult) => void) {
      // A stream reads ahead, and may do so from a savepoint of its consumer's that has ended since.
      const isLate = currentContext(router)?.transaction.isActive === false;
      const answer = isLate ? readInOpenersScope(count) : read(count);
      answer.catch(fail);
      if (!callback) return answer.then(({ rows }) => rows as unknown[]);
      return deliver(answer, (error, result?: QueryResult) => callback(error, result?.rows, result));
    },
  });
}

/** Writes messages that return no rows, and waits for the answer. */
function exchange(client: PoolClient, write: (wire: PgWire) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    // pg wraps `callback` in its `query_timeout`.
    const messages: Submittable = {
      submit: (wire) => (write(wire), wire.sync()),
      callback: (error) => (error ? reject(error) : resolve()),
      handleError: (error) => messages.callback?.(error),
      handleReadyForQuery: () => messages.callback?.(),
    };
    client.query(messages as never);
  });
}
