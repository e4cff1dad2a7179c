import type { ClientSession, Db } from 'mongodb';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import type { Driver } from '../../transactions/driver.js';
import { mongodbRecords } from '../databases/mongodb.js';
import { findRouted, routeClient } from './client.js';
import { checkConnection, trackDocuments } from './mongoose-internals.js';
import type { ConnectionInternals, MongooseModel } from './mongoose-internals.js';
import { overrideMethod } from './overrides.js';
import { sessionRouter, unrouted, type SessionRouter } from './session.js';

/** The connection is described here, so that the entry's types don't need Mongoose. */
interface MongooseConnection {
  getClient(): unknown;
  useDb(name: string): unknown;
}

const CONNECTING = 2;

const routers = /* @__PURE__ */ new WeakMap<ConnectionInternals, SessionRouter>();

/**
 * The driver for a Mongoose connection, which is also its handle. Every model, query and document of the
 * connection runs in the current transaction, whenever it was made. The connection may be opened later.
 *
 * @example
 * import mongoose from 'mongoose';
 * const db = new Transactions(mongooseDriver(mongoose.connection));
 */
export function mongooseDriver<Given extends MongooseConnection>(connection: Given): Driver<Given> {
  if (
    !isObject(connection) ||
    typeof connection.getClient !== 'function' ||
    typeof connection.useDb !== 'function'
  ) {
    throw expected('mongooseDriver', 'a Mongoose connection, such as mongoose.connection', connection);
  }
  const own = connection as unknown as ConnectionInternals;
  checkConnection(own);
  const router =
    routers.get(own) ?? findRouted(own.getClient())?.router ?? sessionRouter(() => startSession(own));
  routeConnection(own, router);
  noteClient(connection);
  const records = mongodbRecords(async () => {
    // Asking for a session waits until Mongoose is connected.
    if (!own.db) await (await own.startSession()).endSession();
    return own.db as Db;
  });
  return { ...router.driverOn(connection), records };
}

/**
 * Mongoose's `startSession` waits until it is connected, which after a network error lasts until the next heartbeat.
 * The client's doesn't wait, so it is used whenever the connection has been opened.
 */
function startSession(connection: ConnectionInternals): ClientSession | Promise<ClientSession> {
  const client = connection.db && connection.readyState !== CONNECTING ? connection.getClient() : undefined;
  return (client ?? connection).startSession();
}

function routeConnection(connection: ConnectionInternals, router: SessionRouter): void {
  if (routers.has(connection)) return;
  routeItsClient(connection, router);
  routers.set(connection, router);
  // Each time the connection is opened, it gets a new client.
  connection.prependListener('connected', () => routeItsClient(connection, router));
  // Mongoose 8 runs a buffered operation in the async context of whoever reconnects, so outside the transaction.
  connection.on('buffer', () => {
    if (router.current()) throw new Error('Mongoose is not connected, and a transaction does not wait.');
  });

  for (const model of Object.values(connection.models)) trackDocuments(model);
  connection.on('model', trackDocuments);
  // A new model builds its collection and indexes in the background, which is no part of a transaction.
  overrideMethod(connection, 'model', (original, args) =>
    trackDocuments(unrouted(() => original(...args)) as MongooseModel),
  );

  for (const other of connection.otherDbs) routeConnection(other, router);
  overrideMethod(connection, 'useDb', (original, args) => {
    const other = original(...args) as ConnectionInternals;
    routeConnection(other, router);
    return other;
  });
}

function routeItsClient(connection: ConnectionInternals, router: SessionRouter): void {
  const client = connection.getClient();
  if (!client) return;
  const routed = findRouted(client) ?? routeClient(client, router);
  if (routed.router !== router) {
    throw new TypeError(
      "mongooseDriver: this connection's client already has another driver. Call setClient() before " +
        'mongooseDriver(), so that the two share their transactions.',
    );
  }
  if (connection.db) routed.routeDb(connection.db);
  for (const { collection } of Object.values(connection.collections)) {
    if (collection) routed.routeCollection(collection);
  }
}
