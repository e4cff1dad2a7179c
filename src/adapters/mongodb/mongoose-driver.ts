import type { ClientSession, Db } from 'mongodb';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import type { Driver } from '../../transactions/driver.js';
import { withHandle } from '../../transactions/router.js';
import { mongodbRecords } from '../databases/mongodb.js';
import { findRouted, routeClient } from './client.js';
import {
  checkConnection,
  trackDocuments,
  type ConnectionInternals,
  type MongooseModel,
} from './mongoose-internals.js';
import { overrideMethod } from './overrides.js';
import { sessionDriver, unrouted, type SessionRouter } from './session.js';

/** Described here, so that the entry's types don't need Mongoose. */
interface MongooseConnection {
  getClient(): unknown;
  useDb(name: string): unknown;
}

const CONNECTING = 2;

const drivers = /* @__PURE__ */ new WeakMap<ConnectionInternals, Driver<SessionRouter>>();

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
  const driver =
    drivers.get(own) ?? findRouted(own.getClient())?.driver ?? sessionDriver(() => startSession(own));
  routeConnection(own, driver);
  noteClient(connection);
  const records = mongodbRecords(async () => {
    // Asking for a session waits until Mongoose is connected.
    if (!own.db) await (await own.startSession()).endSession();
    return own.db as Db;
  });
  return { ...withHandle(driver, connection), records };
}

/** Mongoose waits until it is connected. After a network error that takes a heartbeat, unless the client is used. */
function startSession(connection: ConnectionInternals): ClientSession | Promise<ClientSession> {
  const client = connection.db && connection.readyState !== CONNECTING ? connection.getClient() : undefined;
  return (client ?? connection).startSession();
}

function routeConnection(connection: ConnectionInternals, driver: Driver<SessionRouter>): void {
  if (drivers.has(connection)) return;
  routeItsClient(connection, driver);
  drivers.set(connection, driver);
  // Each time it is opened it gets a new client.
  connection.prependListener('connected', () => routeItsClient(connection, driver));
  // Mongoose 8 runs a buffered operation in the async context of whoever reconnects, so outside the transaction.
  connection.on('buffer', () => {
    if (driver.handle.current())
      throw new Error('Mongoose is not connected, and a transaction does not wait.');
  });

  for (const model of Object.values(connection.models)) trackDocuments(model);
  connection.on('model', trackDocuments);
  // A new model builds its collection and indexes in the background, which is no part of a transaction.
  overrideMethod(connection, 'model', (original, args) =>
    trackDocuments(unrouted(() => original(...args)) as MongooseModel),
  );

  for (const other of connection.otherDbs) routeConnection(other, driver);
  overrideMethod(connection, 'useDb', (original, args) => {
    const other = original(...args) as ConnectionInternals;
    routeConnection(other, driver);
    return other;
  });
}

function routeItsClient(connection: ConnectionInternals, driver: Driver<SessionRouter>): void {
  const client = connection.getClient();
  if (!client) return;
  const routed = findRouted(client) ?? routeClient(client, driver);
  if (routed.driver !== driver) {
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
