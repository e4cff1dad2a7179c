import type { Pool as CallbackPool } from 'mysql2';
import type { Pool, PoolConnection } from 'mysql2/promise';
import { expected } from '../../core/misuse.js';
import type { Failure } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import type { Driver, Guard } from '../../transactions/driver.js';
import { rolledBack, type CommitUnknownError } from '../../transactions/errors.js';
import { routed } from '../../transactions/router.js';
import { earlyCommitIn, mysqlBegin, mysqlRules } from '../databases/mysql.js';
import { cancelStatement, destroyConnection, type CoreConnection } from './cancel.js';

/**
 * mysql2's `query` and `execute`, in their promise forms. Each runs in the transaction that is current when it is
 * called, and otherwise on the pool.
 *
 * @example
 * declare const db: Transactions<MysqlHandle>;
 * await db.current().execute('DELETE FROM accounts WHERE id = ?', ['a']);
 */
export type MysqlHandle = Pick<Pool, 'query' | 'execute'>;

type Send = (query: string | { readonly sql: string }, values?: unknown) => Promise<[unknown, unknown]>;
type Sender = Record<keyof MysqlHandle, Send>;

/**
 * The driver for a mysql2 pool.
 *
 * @example
 * import { createPool } from 'mysql2/promise';
 * const db = new Transactions(mysqlDriver(createPool('mysql://localhost/shop')));
 */
export function mysqlDriver(pool: Pool | CallbackPool): Driver<MysqlHandle> {
  return routed(mysqlConnections(pool), (router) => {
    const through =
      (method: keyof MysqlHandle): Send =>
      async (query, values) =>
        await (router.current() as unknown as Sender)[method](query, values);
    return { query: through('query'), execute: through('execute') } as unknown as MysqlHandle;
  });
}

/** A driver whose plain handle is the pool, and which has a handle for each transaction. Others build on it. */
export function mysqlConnections(given: Pool | CallbackPool, where = 'mysqlDriver'): Driver<MysqlHandle> {
  const pool = promisePoolOf(given, where);
  return {
    handle: pool,
    // To mysql2, a limit of 0 is no limit.
    maxConnections: pool.pool.config.connectionLimit || undefined,
    beginsReadOnly: true,
    rules: mysqlRules,

    async begin(run, options) {
      const session = new Session(await pool.getConnection());
      try {
        options.onConnect?.(session);
        for (const sql of mysqlBegin(options)) await session.control(sql);
        try {
          await run(session.guarded(options.guard), (sql) => session.connection.query(sql));
        } catch (error) {
          session.refuseIfEndedEarly();
          // Closing the connection rolls back too.
          if (!session.breakage) await session.control('ROLLBACK');
          throw error;
        }
        if (session.breakage) throw rolledBack('its connection broke before COMMIT', session.breakage);
        await session.control('COMMIT');
      } finally {
        session.release();
      }
    },
  };
}

function promisePoolOf(given: Pool | CallbackPool, where: string): Pool {
  const pool: unknown = isObject(given) && 'promise' in given ? (given as CallbackPool).promise() : given;
  if (isObject(pool) && typeof pool.getConnection === 'function' && isObject(pool.pool)) return pool as never;
  throw expected(where, 'a mysql2 pool', given);
}

/** A connection, for as long as one transaction has it. */
class Session {
  breakage: Failure | undefined;
  private endedEarly: CommitUnknownError | undefined;
  private readonly core: CoreConnection & {
    off(event: 'error', listener: (error: unknown) => void): unknown;
  };
  private readonly onError = (error: unknown): void => void (this.breakage ??= { error });

  constructor(readonly connection: PoolConnection) {
    this.core = connection.connection as never;
    this.core.on('error', this.onError);
  }

  cancel(): Promise<void> {
    return cancelStatement(this.core);
  }

  destroy(): void {
    this.onError(new Error('The connection was closed, since it did not answer.'));
    destroyConnection(this.core);
  }

  /** After a failed BEGIN, COMMIT or ROLLBACK, nobody knows what the connection's next user would find. */
  async control(sql: string): Promise<void> {
    try {
      await this.connection.query(sql);
    } catch (error) {
      this.onError(error);
      throw error;
    }
  }

  guarded(guard: Guard): MysqlHandle {
    const sender = this.connection as unknown as Sender;
    const guarded =
      (method: keyof MysqlHandle): Send =>
      (query, values) =>
        guard(
          () => sender[method](query, values).then(this.checkAnswer),
          typeof query === 'string' ? query : query.sql,
        );
    return { query: guarded('query'), execute: guarded('execute') } as unknown as MysqlHandle;
  }

  refuseIfEndedEarly(): void {
    if (this.endedEarly) throw this.endedEarly;
  }

  release(): void {
    if (this.breakage) return this.connection.destroy();
    this.core.off('error', this.onError);
    this.connection.release();
  }

  private readonly checkAnswer = (answer: [unknown, unknown]): [unknown, unknown] => {
    const earlyCommit = earlyCommitIn(answer[0]);
    if (earlyCommit) throw (this.endedEarly = earlyCommit);
    return answer;
  };
}
