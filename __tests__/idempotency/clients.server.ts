/** The drivers of each database itself, as the cases of `@idempotent` and the chaos test use them. */
import { mongoDriver } from 'context-decorators/mongodb';
import { mysqlDriver } from 'context-decorators/mysql';
import { pgDriver } from 'context-decorators/postgres';
import { MongoClient } from 'mongodb';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import type { Client } from './cases.js';

export const insertNote = (id: string) => `INSERT INTO notes VALUES ('${id}')`;

export const SELECT_NOTES = 'SELECT id FROM notes';

export function onPg(connectionString: string): Client {
  const pool = new Pool({ connectionString, max: 3 }).on('error', () => undefined);
  return {
    driver: pgDriver(pool),
    write: (id) => pool.query(insertNote(id)),
    read: async () => (await pool.query<object>(SELECT_NOTES)).rows,
    close: () => pool.end(),
  };
}

export function onMysql(uri: string): Client {
  const pool = createPool({ uri, connectionLimit: 3 });
  return {
    driver: mysqlDriver(pool),
    write: (id) => pool.query(insertNote(id)),
    read: async () => (await pool.query(SELECT_NOTES))[0],
    close: () => pool.end(),
  };
}

export function onMongodb(url: string): Client {
  const client = new MongoClient(url, { maxPoolSize: 3 });
  const driver = mongoDriver(client);
  const notes = client.db().collection<{ _id: string }>('notes');
  return {
    driver,
    write: (_id) => notes.insertOne({ _id }),
    read: () => notes.find().project({ _id: 0, id: '$_id' }).toArray(),
    close: () => client.close(),
  };
}
