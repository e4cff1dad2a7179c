import { ignore, isObject } from '../../core/thenable.js';
import { causesOf, hasCode } from '../../transactions/causes.js';
import type { BeginOptions, DatabaseRules, Driver, Execute } from '../../transactions/driver.js';
import type { CommitUnknownError } from '../../transactions/errors.js';
import { brokeBeforeCommit, earlyCommitError } from '../databases/errors.js';
import { DIALECTS, type Database, type Dialect } from './dialects.js';
import { EngineTransaction } from './engine-transaction.js';
import { sqlOf, type Internals, type Request, type Send } from './internals.js';
import { isolationOf, PRISMA_LEVELS } from './isolation.js';
import { mayBeHalfDone } from './partial-writes.js';
import { SqliteTurns } from './sqlite-turns.js';

const WRITE_CONFLICT = 'P2034';
/** For these the Rust engine of Prisma 6 keeps no code of the database's. */
const CONSTRAINT_VIOLATIONS = ['P2002', 'P2003', 'P2004', 'P2011'];

/** The errors of operations that may have left some of their writes standing. */
const halfDone = new WeakSet();

/** A driver whose handles each send a request: outside any transaction, or in their own. */
export function prismaConnections(
  client: Internals,
  database: Database,
  maxWaitMs: () => number,
): Driver<Send> {
  const dialect = DIALECTS[database];
  const send = client._requestHandler.request.bind(client._requestHandler);
  const configured = isolationOf('prismaDriver', client._engineConfig.transactionOptions.isolationLevel);
  const turns = database === 'sqlite' ? new SqliteTurns(client, maxWaitMs) : undefined;

  async function begin(
    run: (send: Send, execute: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    // SQLite has one level, the strongest, and Prisma refuses to be asked for another.
    const isolation = turns ? undefined : (options.isolation ?? configured);
    const transaction = await EngineTransaction.start(client, isolation && PRISMA_LEVELS[isolation]);
    const session = new Session(transaction, dialect, send);
    try {
      // Prisma can neither cancel a statement nor close one connection.
      options.onConnect?.({ destroy: ignore });
      if (options.readOnly) for (const sql of dialect.readOnly(isolation)) await transaction.execute(sql);
      try {
        await run(
          (request) => options.guard(() => session.send(request), sqlOf(request)),
          transaction.execute,
        );
      } finally {
        if (options.readOnly && dialect.readWrite) await transaction.execute(dialect.readWrite).catch(ignore);
      }
    } catch (error) {
      await transaction.rollBack();
      throw session.endedEarly ?? error;
    }
    await session.commit();
  }

  return {
    handle: turns ? (request) => turns.forStatement(send, request) : send,
    begin: turns ? (run, options) => turns.forTransaction(() => begin(run, options)) : begin,
    maxConnections: turns && 1,
    beginsReadOnly: true,
    rules: { ...rulesOf(dialect), defaultIsolation: configured ?? dialect.rules.defaultIsolation },
  };
}

function rulesOf({ rules, unwrap }: Dialect): DatabaseRules {
  return {
    ...rules,
    isConflict: (error) =>
      causesOf(error).some((cause) => cause.code === WRITE_CONFLICT || rules.isConflict(unwrap(cause))),
    isCommitRefusal: (error) =>
      hasCode(error, WRITE_CONFLICT, ...CONSTRAINT_VIOLATIONS) || rules.isCommitRefusal(unwrap(error)),
    isRepeatedFailure: (error) => rules.isRepeatedFailure(unwrap(error)),
    async failureScope(error, execute) {
      const scope = await rules.failureScope(unwrap(error), execute);
      return scope === 'statement' && isObject(error) && halfDone.has(error) ? 'savepoint' : scope;
    },
  };
}

/** The requests of one transaction, and its COMMIT. */
class Session {
  endedEarly: CommitUnknownError | undefined;

  constructor(
    private readonly transaction: EngineTransaction,
    private readonly dialect: Dialect,
    private readonly sendToEngine: Send,
  ) {}

  async send(request: Request): Promise<unknown> {
    const { client, ticket } = this.transaction;
    let result: unknown;
    try {
      result = await this.sendToEngine({ ...request, transaction: ticket });
    } catch (error) {
      if (isObject(error) && mayBeHalfDone(client, request, error)) halfDone.add(error);
      throw error;
    }
    if (this.dialect.mayCommit?.test(sqlOf(request) ?? '')) await this.checkStillOpen();
    return result;
  }

  async commit(): Promise<void> {
    const { dialect, transaction } = this;
    try {
      await (dialect.commit ? dialect.commit(transaction) : transaction.commit());
    } catch (error) {
      if (!dialect.wasNeverSent?.(dialect.unwrap(error))) throw error;
      throw brokeBeforeCommit({ error });
    }
  }

  private async checkStillOpen(): Promise<void> {
    try {
      await this.dialect.rules.failureScope(undefined, this.transaction.execute);
    } catch (cause) {
      throw (this.endedEarly = earlyCommitError({ cause }));
    }
  }
}
