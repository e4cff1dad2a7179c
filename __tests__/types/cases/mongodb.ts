import { mongoDriver, mongooseDriver } from 'context-decorators/mongodb';
import { Transactions } from 'context-decorators/transactions';
import type { MongoClient } from 'mongodb';
import type { Connection, Mongoose } from 'mongoose';
import { typeOf } from './given.js';

declare const client: MongoClient;
declare const mongoose: Mongoose;

typeOf(new Transactions(mongoDriver(client)).current()).is<MongoClient>();
typeOf(new Transactions(mongooseDriver(mongoose.connection)).current()).is<Connection>();
// Mongoose may bring a copy of mongodb of its own.
mongoDriver(mongoose.connection.getClient());

// @ts-expect-error not assignable
mongoDriver(client.db());
// @ts-expect-error not assignable
mongoDriver(mongoose.connection);
// @ts-expect-error not assignable
mongooseDriver(mongoose);
