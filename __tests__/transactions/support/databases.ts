/** The databases that the contract runs on. Each has `notes (id)` and `accounts (id, cents)`. */
import { sharedDatabase } from '../../support/servers-shared.js';
import { ignore, RESET, SCHEMA, type Row } from './fixture.js';

export type Kind = 'postgresql' | 'mysql' | 'sqlite' | 'mongodb';

/** A database, reached past the library under test. */
export interface Observer {
  url: string;
  /** Absent for a database in this process. */
  port?: number;
  /** Runs SQL. On MongoDB it reads the collection that `SELECT … FROM` names, and deletes from one. */
  observe(sql: string): Promise<Row[]>;
  reset(): Promise<unknown>;
  /** Whether no transaction is open. */
  isIdle(): Promise<boolean>;
  /** Makes the server refuse the COMMIT of the open transaction, where no statement can. */
  abortTransactions?(): Promise<unknown>;
  close(): unknown;
}

export interface TestDatabase {
  kind: Kind;
  open(): Promise<Observer>;
}

export const postgresql: TestDatabase = {
  kind: 'postgresql',
  async open() {
    const { Pool } = await import('pg');
    const { url, port } = await sharedDatabase('postgres');
    const pool = new Pool({ connectionString: url, max: 2 }).on('error', ignore);
    const observe = async (sql: string) => (await pool.query<Row>(sql)).rows;
    await observe(SCHEMA.join(';'));
    const open = `SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND state LIKE 'idle in%'`;
    const isIdle = async () => (await observe(open)).length === 0;
    return { url, port, observe, reset: () => observe(RESET), isIdle, close: () => pool.end() };
  },
};

const mysqlOn = (server: 'mysql' | 'mariadb'): TestDatabase => ({
  kind: 'mysql',
  async open() {
    const { createPool } = await import('mysql2/promise');
    const { url, port } = await sharedDatabase(server);
    const pool = createPool({ uri: url, connectionLimit: 2, multipleStatements: true });
    const observe = async (sql: string) => (await pool.query(sql))[0] as Row[];
    await observe(`CREATE TABLE notes (id varchar(191) PRIMARY KEY);
      CREATE TABLE accounts (id varchar(191) PRIMARY KEY, cents int NOT NULL)`);
    const open = `SELECT 1 FROM performance_schema.events_transactions_current JOIN performance_schema.threads
      USING (thread_id) WHERE processlist_db = DATABASE() AND state = 'ACTIVE' AND autocommit = 'NO'`;
    const isIdle = async () => (await observe(open)).length === 0;
    const reset = () => observe(RESET.replace('DELETE FROM deferred;', ''));
    return { url, port, observe, reset, isIdle, close: () => pool.end() };
  },
});

export const mysql = mysqlOn('mysql');
export const mariadb = mysqlOn('mariadb');

/** Its documents are `{ _id }` and `{ _id, cents }`. */
export const mongodb: TestDatabase = {
  kind: 'mongodb',
  async open() {
    const { MongoClient } = await import('mongodb');
    const { url, port, database } = await sharedDatabase('mongodb');
    const client = await MongoClient.connect(url);
    const collection = (name: string) =>
      client.db(database).collection<{ _id: string; cents?: number }>(name);
    const admin = client.db('admin');
    for (const name of ['notes', 'accounts']) await client.db(database).createCollection(name);
    const named = new URL(url);
    named.searchParams.set('appName', database);
    named.searchParams.set('directConnection', 'true');

    const openTransactions = () =>
      admin
        .aggregate<{ lsid: { id: unknown } }>([
          { $currentOp: { idleSessions: true, allUsers: true } },
          { $match: { appName: database, transaction: { $exists: true } } },
        ])
        .toArray();
    const abortTransactions = async () => {
      const sessions = (await openTransactions()).map(({ lsid }) => ({ id: lsid.id }));
      // An empty list would mean every session.
      if (sessions.length > 0) await admin.command({ killSessions: sessions });
    };
    return {
      url: named.href,
      port,
      abortTransactions,
      async observe(sql) {
        const from = collection(sql.split('FROM ')[1]);
        if (sql.startsWith('DELETE')) await from.deleteMany();
        return (await from.find().toArray()).map(({ _id, ...rest }) => ({ id: _id, ...rest }));
      },
      async reset() {
        await Promise.all([collection('notes').deleteMany(), collection('accounts').deleteMany()]);
        await collection('accounts').insertMany(['a', 'b', 'c'].map((_id) => ({ _id, cents: 1000 })));
      },
      isIdle: async () => (await openTransactions()).length === 0,
      close: () => client.close(),
    };
  },
};

/**
 * @param connect Opens a second connection to a new file, whose `observe` runs one statement. The library's own
 * connection needs `PRAGMA foreign_keys = ON` and a short busy timeout.
 */
export function sqlite(connect: () => Promise<Pick<Observer, 'url' | 'observe' | 'close'>>): TestDatabase {
  return {
    kind: 'sqlite',
    async open() {
      const file = await connect();
      const runAll = async (statements: string[]) => {
        for (const sql of statements) await file.observe(sql);
      };
      const deferred = 'CREATE TABLE deferred (id text REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)';
      await runAll(SCHEMA.map((sql) => (sql.includes('deferred') ? deferred : sql)));
      const isIdle = () =>
        runAll(['BEGIN IMMEDIATE', 'ROLLBACK']).then(
          () => true,
          () => false,
        );
      return { ...file, reset: () => runAll(RESET.split(';')), isIdle };
    },
  };
}
