/** What the driver does differently on each database, and how the databases' rules get to read Prisma's errors. */
import { isObject } from '../../core/thenable.js';
import { SET_READ_ONLY } from '../../transactions/defaults.js';
import type { DatabaseRules, Isolation } from '../../transactions/driver.js';
import { causesOf, hasCode } from '../../transactions/errors.js';
import { mysqlRules } from '../databases/mysql.js';
import { postgresqlRules } from '../databases/postgresql.js';
import { sqliteRules } from '../databases/sqlite.js';
import { isRead, serverErrorOf, sqlOf } from './internals.js';
import type { DatabaseName, PrismaInternals, PrismaRequest, ServerError } from './internals.js';

interface PrismaDialect {
  readonly rules: DatabaseRules;
  /** Converts one of Prisma's errors to the shape that `rules` read. */
  readonly unwrap: (error: unknown) => ServerError;
  /** Returns the statements that make a transaction read-only, just after it has begun. */
  readonly readOnly: (isolation: Isolation | undefined) => readonly string[];
  /** The statement that undoes `readOnly`, on a database where that outlives the transaction. */
  readonly readWrite?: string;
  /** The query whose last column is the server's default isolation. */
  readonly askIsolation?: string;
  /** The query that tells which database this is, for an adapter that hides its settings. */
  readonly askAddress?: string;
  /** Whether an error at COMMIT says that the connection had broken before it was sent. */
  readonly wasNeverSent?: (error: ServerError) => boolean;
}

// With these codes of Prisma's, the Rust engine reports no code of the database's.
const WRITE_CONFLICT = 'P2034';
const UNIQUE_VIOLATION = 'P2002';
const CONSTRAINT_VIOLATIONS = [UNIQUE_VIOLATION, 'P2003', 'P2004', 'P2011'];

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
    // MySQL sets the mode only between transactions. It can't prepare START TRANSACTION, so CHAIN begins the next one.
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
        // Once the transaction is gone libSQL refuses every statement, and SQLite's rule would misread a refused BEGIN.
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
  },
};

// Only Prisma knows the SQL of a model's operation, so the rules get one of these in its place.
const MODEL_READ = 'SELECT * FROM model';
const MODEL_WRITE = 'UPDATE model';

export function sqlForRules(request: PrismaRequest): string {
  return sqlOf(request) ?? (isRead(request) ? MODEL_READ : MODEL_WRITE);
}

export function rulesOf({ rules, unwrap }: PrismaDialect): DatabaseRules {
  return {
    ...rules,
    isConflict: (error) =>
      causesOf(error).some((cause) => cause.code === WRITE_CONFLICT || rules.isConflict(unwrap(cause))),
    isCommitRefusal: (error) =>
      hasCode(error, WRITE_CONFLICT, ...CONSTRAINT_VIOLATIONS) || rules.isCommitRefusal(unwrap(error)),
    isRepeatedFailure: (error) => rules.isRepeatedFailure(unwrap(error)),
    // Most writes of a model first select their row. That fixes the snapshot, but the user sees no old data from it.
    snapshotUse: (sql) => (sql === MODEL_WRITE ? 'takes' : rules.snapshotUse?.(sql)),
    async failureScope(error, execute) {
      const scope = await rules.failureScope(unwrap(error), execute);
      return scope === 'statement' && isObject(error) && halfDone.has(error) ? 'savepoint' : scope;
    },
  };
}

/** The errors of requests that may have made some of their writes. */
const halfDone = new WeakSet();

/**
 * Outside a transaction, Prisma makes a request of several statements atomic. Inside one it doesn't, so a failure may
 * leave the first writes in place. `failureScope` then keeps the transaction or savepoint from committing.
 */
export function noteIfHalfDone(client: PrismaInternals, request: PrismaRequest, error: unknown): void {
  if (isObject(error) && mayBeHalfDone(client, request, error.code)) halfDone.add(error);
}

function mayBeHalfDone(client: PrismaInternals, request: PrismaRequest, code: unknown): boolean {
  const { data, create, update } = request.protocolQuery.query.arguments ?? {};
  // Prisma splits `createMany` by the number of values, and on SQLite by the columns that each row has.
  if (Array.isArray(data)) return data.length > 1;

  const fields = client._runtimeDataModel.models[request.modelName ?? '']?.fields ?? [];
  const nestedWrites = fields
    .filter(({ kind }) => kind === 'object')
    .flatMap(({ name }) => [data, create, update].map((values) => isObject(values) && values[name]))
    .flatMap((writes) => (isObject(writes) ? Object.keys(writes) : []));
  // If the nested writes only connect other rows, a duplicate key comes from the main row, which is written first.
  return nestedWrites.some((write) => write !== 'connect' || code !== UNIQUE_VIOLATION);
}
