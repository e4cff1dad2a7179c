/** What the driver does differently on each database. */
import { ignore } from '../../core/thenable.js';
import { SET_READ_ONLY } from '../../transactions/defaults.js';
import type { DatabaseRules, Isolation } from '../../transactions/driver.js';
import { hasCode } from '../../transactions/errors.js';
import { mysqlRules } from '../databases/mysql.js';
import { postgresqlRules } from '../databases/postgresql.js';
import { sqliteRules } from '../databases/sqlite.js';
import type { EngineTransaction } from './engine-transaction.js';
import { serverErrorOf, type PrismaInternals, type ServerError } from './internals.js';

export type DatabaseName = 'postgresql' | 'mysql' | 'sqlite';

export function databaseOf({ _activeProvider: provider }: PrismaInternals): DatabaseName {
  return (provider === 'postgres' ? 'postgresql' : provider) as DatabaseName;
}

export interface PrismaDialect {
  readonly rules: DatabaseRules;
  /** One of Prisma's errors, in the shape that `rules` read. */
  readonly unwrap: (error: unknown) => ServerError;
  /** The statements that make read-only a transaction that has just begun. */
  readonly readOnly: (isolation: Isolation | undefined) => readonly string[];
  /** Undoes `readOnly`, where that outlives the transaction. */
  readonly readWrite?: string;
  /** Asks for the isolation that the server uses by default. It is the last column. */
  readonly askIsolation?: string;
  /** Asks which database this is, where the adapter hides its settings. */
  readonly askAddress?: string;
  /** Whether an error at COMMIT says that the connection had broken before it was sent. */
  readonly wasNeverSent?: (error: ServerError) => boolean;
  readonly commit?: (transaction: EngineTransaction) => Promise<void>;
}

/** Prisma's code for a conflict. The Rust engine keeps no code of the database's beside it. */
export const WRITE_CONFLICT = 'P2034';
const MYSQL_DEADLOCK = 1213;
const MARIADB_CONNECTION_CLOSED = 45013;
/** libSQL reports a number, whose low byte is the kind of error. */
const SQLITE_CODES: Partial<Record<number, string>> = { 5: 'SQLITE_BUSY', 19: 'SQLITE_CONSTRAINT' };

export const DIALECTS: Record<DatabaseName, PrismaDialect> = {
  postgresql: {
    rules: postgresqlRules,
    unwrap: serverErrorOf,
    readOnly: () => [SET_READ_ONLY],
    askIsolation: 'SHOW transaction_isolation',
    wasNeverSent: ({ message }) => String(message).endsWith('is not queryable'),
  },

  mysql: {
    rules: mysqlRules,
    unwrap: (error) => (hasCode(error, WRITE_CONFLICT) ? { errno: MYSQL_DEADLOCK } : serverErrorOf(error)),
    // It can be set only between transactions, and START TRANSACTION can't be prepared.
    readOnly: (isolation) => [
      'COMMIT WORK',
      `SET TRANSACTION ${isolation ? `ISOLATION LEVEL ${isolation}, ` : ''}READ ONLY`,
      'COMMIT AND CHAIN',
    ],
    askIsolation: "SHOW VARIABLES WHERE Variable_name IN ('transaction_isolation', 'tx_isolation')",
    askAddress: 'SELECT @@hostname, @@port, DATABASE(), CURRENT_USER()',
    wasNeverSent: ({ errno }) => errno === MARIADB_CONNECTION_CLOSED,
  },

  sqlite: {
    rules: {
      ...sqliteRules,
      async failureScope(error, execute) {
        // libSQL refuses everything once the transaction is gone, also the BEGIN that would tell.
        await execute('SELECT 1');
        return sqliteRules.failureScope(error, execute);
      },
    },
    unwrap(error) {
      const { code, errno = 0 } = serverErrorOf(error);
      return { code: SQLITE_CODES[errno & 0xff] ?? code };
    },
    readOnly: () => ['PRAGMA query_only = ON'],
    readWrite: 'PRAGMA query_only = OFF',
    askAddress: "SELECT file FROM pragma_database_list WHERE file <> ''",
    /** After a refused COMMIT the transaction is still open, and Prisma would forget it without a ROLLBACK. */
    async commit(transaction) {
      try {
        await transaction.execute('COMMIT TRANSACTION');
      } catch (error) {
        await transaction.rollBack();
        throw error;
      }
      // Prisma frees its connection only by a COMMIT of its own, so it gets an empty transaction for that.
      await transaction.execute('BEGIN').catch(ignore);
      await transaction.commit().catch(ignore);
    },
  },
};
