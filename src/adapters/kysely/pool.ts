/** The pools that Kysely's two dialects expect, made from one kind of connection. */
import type { Pool as MysqlPool } from 'mysql2/promise';
import type { Pool as PgPool } from 'pg';
import { ignore } from '../../core/thenable.js';
import type { Queryable } from '../databases/pools.js';
import { checkOut } from '../postgres/pg-driver.js';

/** What Kysely has from the moment it asks for a connection until it gives that back. */
export interface Connection {
  /** Gives the answer of pg or mysql2, or nothing if the statement wasn't sent. */
  send(sql: string, values: unknown): Promise<unknown>;
  /** Gives the library's own connection. */
  forStream(): Streamer;
  release(isBroken?: boolean): void;
}

/** A connection that has been taken from the real pool. */
export interface Pooled extends Queryable {
  readonly streamer: Streamer;
  release(isBroken?: boolean): void;
}

interface Streamer {
  query(...args: unknown[]): unknown;
}

type Connect = (takePooled: () => Promise<Pooled>) => Promise<Connection>;
type Callback = (error: unknown, result?: unknown) => void;

export function postgresPool(pool: PgPool, connect: Connect): object {
  const takePooled = async (): Promise<Pooled> => {
    // Kysely doesn't listen, so a connection that breaks would end the process.
    const client = await checkOut(pool, ignore);
    return {
      streamer: client,
      query: (...args) => (client as Queryable).query(...args),
      release: (isBroken) => client.off('error', ignore).release(isBroken),
    };
  };
  return {
    async connect() {
      const connection = await connect(takePooled);
      const send = async (sql: string, values: unknown): Promise<unknown> =>
        (await connection.send(sql, values)) ?? { rows: [] };
      return {
        query: (sqlOrCursor: unknown, values: unknown) =>
          typeof sqlOrCursor === 'string'
            ? send(sqlOrCursor, values)
            : connection.forStream().query(sqlOrCursor),
        release: (isBroken?: boolean) => connection.release(isBroken),
      };
    },
    end: () => pool.end(),
  };
}

export function mysqlPool(pool: MysqlPool, connect: Connect): object {
  const takePooled = async (): Promise<Pooled> => {
    const pooled = await pool.getConnection();
    return {
      streamer: pooled.connection,
      query: (...args) => (pooled as Queryable).query(...args),
      release: () => pooled.release(),
    };
  };
  const withCallbacks = (connection: Connection): object => ({
    query(sql: string, values: unknown, done?: Callback) {
      if (!done) return connection.forStream().query(sql, values);
      return connection
        .send(sql, values)
        .then((answer) => done(null, (answer as unknown[] | undefined)?.[0]), done);
    },
    release: () => connection.release(),
  });
  return {
    getConnection(done: Callback) {
      connect(takePooled).then((connection) => done(null, withCallbacks(connection)), done);
    },
    end: (done: Callback) => pool.pool.end(done),
  };
}
