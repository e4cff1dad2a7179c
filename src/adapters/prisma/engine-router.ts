/** Runs transactions as interactive transactions of Prisma's engine. */
import { ignore, isObject } from '../../core/thenable.js';
import type { BeginOptions, DatabaseRules, Execute, Isolation } from '../../transactions/driver.js';
import { causesOf, hasCode } from '../../transactions/errors.js';
import { Router } from '../../transactions/router.js';
import { brokeBeforeCommit } from '../databases/drivers.js';
import { PartialCommits } from '../databases/partial-commits.js';
import { confineSettings } from '../databases/postgresql-session.js';
import { DIALECTS, WRITE_CONFLICT, type DatabaseName, type PrismaDialect } from './dialects.js';
import { EngineTransaction } from './engine-transaction.js';
import {
  isRead,
  repairAdapter,
  sqlOf,
  valuesOf,
  type PrismaInternals,
  type PrismaRequest,
  type SendRequest,
} from './internals.js';
import { SqliteTurns } from './sqlite-turns.js';
import { addressOf } from './twins.js';

const UNIQUE_VIOLATION = 'P2002';
/** For these the Rust engine of Prisma 6 keeps no code of the database's. */
const CONSTRAINT_VIOLATIONS = [UNIQUE_VIOLATION, 'P2003', 'P2004', 'P2011'];
/** What the rules get for an operation of a model, whose SQL only Prisma knows. */
const [MODEL_READ, MODEL_WRITE] = ['SELECT * FROM model', 'UPDATE model'];

/** The errors of operations that may have left some of their writes standing. */
const halfDone = new WeakSet();

/** Its targets each send a request: outside any transaction, or in their own. */
export function engineRouter(
  client: PrismaInternals,
  database: DatabaseName,
  send: SendRequest,
): Router<SendRequest> {
  const dialect = DIALECTS[database];
  const turns: SqliteTurns | undefined =
    database === 'sqlite' ? new SqliteTurns(client, () => router.manager.maxWaitMs) : undefined;
  const rules = rulesOf(dialect);
  let serverRules: DatabaseRules | undefined;
  repairAdapter(client);

  async function begin(
    run: (send: SendRequest, execute: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    // SQLite has one level, the strongest, and Prisma refuses to be asked for another.
    const isolation = turns ? undefined : options.isolation;
    const transaction = await EngineTransaction.start(client, isolation);
    const { ticket } = transaction;
    const partial =
      database === 'mysql' ? new PartialCommits(transaction.execute, dialect.unwrap) : undefined;

    const execute = async (sql: string): Promise<object[]> => {
      const rows = await transaction.execute(sql);
      if (sql.startsWith('ROLLBACK')) await partial?.checkRollback();
      return rows;
    };
    const sendInside = async (request: PrismaRequest): Promise<unknown> => {
      try {
        return await send({ ...request, transaction: ticket });
      } catch (error) {
        transaction.noteFailure(error);
        if (isObject(error) && mayBeHalfDone(client, request, error)) halfDone.add(error);
        throw error;
      }
    };
    const guarded: SendRequest = async (request) => {
      const sql = sqlOf(request) ?? (isRead(request) ? MODEL_READ : MODEL_WRITE);
      if (database === 'postgresql')
        confineSettings(router, sql, /set_config/i.test(sql) && valuesOf(request));
      const statement = (): Promise<unknown> => sendInside(request);
      return await options.guard(partial ? () => partial.watch(statement, sql) : statement, sql);
    };

    try {
      // Prisma can neither cancel a statement nor close one connection, and doesn't tell its id.
      options.onConnect?.({ destroy: ignore, sessionId: 0 });
      // Once the body runs, the pool may have no other connection to ask on.
      await addressOf(client, ticket);
      if (!isolation && dialect.askIsolation && !serverRules) {
        const [row] = await execute(dialect.askIsolation);
        const level = String(Object.values(row).at(-1)).toLowerCase().replace('-', ' ');
        serverRules = { ...rules, defaultIsolation: level as Isolation };
      }
      options.setRules?.(serverRules ?? rules);
      if (options.readOnly) for (const sql of dialect.readOnly(isolation)) await execute(sql);
      try {
        await run(guarded, execute);
      } finally {
        if (options.readOnly && dialect.readWrite) await execute(dialect.readWrite).catch(ignore);
      }
    } catch (error) {
      // Prisma's own ROLLBACK hides its warnings. CHAIN keeps a query that is still running from committing by itself.
      if (partial && !partial.error) await execute('ROLLBACK AND CHAIN').catch(ignore);
      await transaction.rollBack();
      throw partial?.error ?? error;
    }
    try {
      await (dialect.commit ? dialect.commit(transaction) : transaction.commit());
    } catch (error) {
      throw dialect.wasNeverSent?.(dialect.unwrap(error)) ? brokeBeforeCommit({ error }) : error;
    }
  }

  const router: Router<SendRequest> = new Router({
    handle: turns ? (request) => turns.forStatement(send, request) : send,
    begin: turns ? (run, options) => turns.forTransaction(() => begin(run, options)) : begin,
    maxConnections: turns && 1,
    beginsReadOnly: true,
    rules,
  });
  return router;
}

function rulesOf({ rules, unwrap }: PrismaDialect): DatabaseRules {
  return {
    ...rules,
    isConflict: (error) =>
      causesOf(error).some((cause) => cause.code === WRITE_CONFLICT || rules.isConflict(unwrap(cause))),
    isCommitRefusal: (error) =>
      hasCode(error, WRITE_CONFLICT, ...CONSTRAINT_VIOLATIONS) || rules.isCommitRefusal(unwrap(error)),
    isRepeatedFailure: (error) => rules.isRepeatedFailure(unwrap(error)),
    // Most writes of a model read their row first, but only to find it.
    snapshotUse: (sql) => (sql === MODEL_WRITE ? 'takes' : rules.snapshotUse?.(sql)),
    async failureScope(error, execute) {
      const scope = await rules.failureScope(unwrap(error), execute);
      return scope === 'statement' && isObject(error) && halfDone.has(error) ? 'savepoint' : scope;
    },
  };
}

/**
 * Outside a transaction Prisma wraps an operation of several statements in one of its own. Inside, it doesn't, so
 * such an operation that fails may leave its first statements standing.
 */
function mayBeHalfDone(
  client: PrismaInternals,
  request: PrismaRequest,
  { code }: { code?: unknown },
): boolean {
  const { data, create, update } = request.protocolQuery.query.arguments ?? {};
  // `createMany` is split by the number of values, and on SQLite by the columns that each row has.
  if (Array.isArray(data)) return data.length > 1;

  const fields = client._runtimeDataModel.models[request.modelName ?? '']?.fields ?? [];
  const nestedWrites = fields
    .filter(({ kind }) => kind === 'object')
    .flatMap(({ name }) => [data, create, update].map((values) => isObject(values) && values[name]))
    .flatMap((writes) => (isObject(writes) ? Object.keys(writes) : []));
  // With nothing but links to other rows, a duplicate is the row itself, which is the first write.
  return nestedWrites.some((write) => write !== 'connect' || code !== UNIQUE_VIOLATION);
}
