import type { ClientSession, MongoClient as RealClient } from 'mongodb';
import { expected } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { mongodbRecords } from '../databases/mongodb.js';
import { findRouted, routeClient } from './client.js';
import { sessionRouter } from './session.js';

/** The client is described here, so that the entry's types need neither library and fit any copy of `mongodb`. */
interface MongoClient {
  db(): unknown;
  startSession(): unknown;
}

/**
 * The driver for a MongoDB client, which is also its handle. From now on, the client and all that is made from it
 * run in the current transaction.
 *
 * @example
 * import { MongoClient } from 'mongodb';
 * const db = new Transactions(mongoDriver(new MongoClient('mongodb://localhost/shop')));
 * const accounts = db.current().db().collection('accounts');
 */
export function mongoDriver<Client extends MongoClient>(client: Client): Driver<Client> {
  if (!isObject(client) || typeof client.db !== 'function' || typeof client.startSession !== 'function') {
    throw expected('mongoDriver', 'a MongoClient', client);
  }
  const real = client as unknown as RealClient;
  const startSession = (): ClientSession => real.startSession();
  const { router } = findRouted(real) ?? routeClient(real, sessionRouter(startSession));
  return { ...router.driverOn(client), records: mongodbRecords(() => real.db()) };
}
