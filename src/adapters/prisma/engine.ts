/** Runs our transactions as interactive transactions of Prisma's engine, for a client that has no routed pool. */
import { ignore } from '../../core/thenable.js';
import { currentCancellation } from '../../scope/cancellation.js';
import { Queue } from '../../scope/queue.js';
import { waitFor } from '../../scope/wait.js';
import type { BeginOptions, DatabaseRules, Execute, Isolation } from '../../transactions/driver.js';
import { PoolExhaustedError } from '../../transactions/errors.js';
import { Router } from '../../transactions/router.js';
import { watchRowWaits } from '../../transactions/row-waits.js';
import { brokeBeforeCommit } from '../databases/drivers.js';
import { PartialCommits } from '../databases/partial-commits.js';
import { confineSettings } from '../databases/postgresql-session.js';
import { DIALECTS, noteIfHalfDone, rulesOf, sqlForRules } from './dialects.js';
import {
  databaseOf,
  endTransaction,
  executeOn,
  isRead,
  repairAdapter,
  serverErrorOf,
  startTransaction,
  valuesOf,
  type PrismaInternals,
  type PrismaRequest,
  type SendRequest,
  type Ticket,
} from './internals.js';
import { mayWaitForCaller } from './routing.js';
import { addressOf } from './twins.js';

const MYSQL_CANNOT_PREPARE = 1295;
/** Prisma doesn't tell the id of a connection's session. */
const UNKNOWN_SESSION = 0;
/** The statements that wait for rows. Some others, such as VACUUM, can't run in a transaction. */
const MAY_WAIT_FOR_ROW = /^\s*(INSERT|UPDATE|DELETE|MERGE|WITH|SELECT)\b/i;

/** Returns a router whose targets are functions that send a request, each in its own transaction or outside all. */
export function engineRouter(client: PrismaInternals, send: SendRequest): Router<SendRequest> {
  const database = databaseOf(client);
  const dialect = DIALECTS[database];
  const sqlite: SqliteConnection | undefined =
    database === 'sqlite' ? new SqliteConnection(client, () => router.manager.maxWaitMs) : undefined;
  const rules = rulesOf(dialect);
  /** The same rules with the server's default isolation, once a transaction has asked for that. */
  let serverRules: DatabaseRules | undefined;
  repairAdapter(client);

  async function begin(
    run: (send: SendRequest, execute: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    // SQLite has one level, the strongest, and Prisma refuses to be asked for another.
    const isolation = sqlite ? undefined : options.isolation;
    const transaction = new EngineTransaction(client, await startTransaction(client, isolation));
    const partial =
      database === 'mysql' ? new PartialCommits(transaction.execute, dialect.unwrap) : undefined;

    const execute = async (sql: string): Promise<object[]> => {
      const rows = await transaction.execute(sql);
      if (sql.startsWith('ROLLBACK')) await partial?.checkRollback();
      return rows;
    };
    const sendGuarded: SendRequest = async (request) => {
      const sql = sqlForRules(request);
      if (database === 'postgresql')
        confineSettings(router, sql, /set_config/i.test(sql) && valuesOf(request));
      const statement = (): Promise<unknown> => transaction.send(send, request);
      return await options.guard(partial ? () => partial.watch(statement, sql) : statement, sql);
    };

    try {
      // Prisma can neither cancel a statement nor close one connection.
      options.onConnect?.({ destroy: ignore, sessionId: UNKNOWN_SESSION });
      // The check for twins needs the address. Ask now, since the pool may have no free connection during the body.
      await addressOf(client, transaction.ticket);
      if (!isolation && dialect.askIsolation && !serverRules) {
        const [row] = await execute(dialect.askIsolation);
        const level = String(Object.values(row).at(-1)).toLowerCase().replace('-', ' ');
        serverRules = { ...rules, defaultIsolation: level as Isolation };
      }
      options.setRules?.(serverRules ?? rules);
      if (options.readOnly) for (const sql of dialect.readOnly(isolation)) await execute(sql);
      try {
        await run(sendGuarded, execute);
      } finally {
        if (options.readOnly && dialect.readWrite) await execute(dialect.readWrite).catch(ignore);
      }
    } catch (error) {
      // Prisma's own ROLLBACK would hide MySQL's warning that some rows stay, so we send one first. CHAIN begins
      // another transaction, or a query that is still running would commit by itself.
      if (partial && !partial.error) await execute('ROLLBACK AND CHAIN').catch(ignore);
      await transaction.rollBack();
      throw partial?.error ?? error;
    }
    try {
      await (sqlite ? transaction.commitOnSqlite() : transaction.commit());
    } catch (error) {
      throw dialect.wasNeverSent?.(dialect.unwrap(error)) ? brokeBeforeCommit({ error }) : error;
    }
  }

  function sendOutside(request: PrismaRequest): Promise<unknown> {
    if (sqlite) return sqlite.forRequest(send, request);
    const mayDeadlock =
      mayWaitForCaller(client, router) && !isRead(request) && MAY_WAIT_FOR_ROW.test(sqlForRules(request));
    return mayDeadlock ? sendWatched(request) : send(request);
  }

  /** Prisma can't cancel a request. So this one gets a transaction of its own, which rolls back after a deadlock. */
  async function sendWatched(request: PrismaRequest): Promise<unknown> {
    const transaction = new EngineTransaction(client, await startTransaction(client, undefined));
    const sent = transaction.send(send, request);
    return await new Promise((resolve, reject) => {
      let isDeadlocked = false;
      const stopWatching = watchRowWaits(router.manager, UNKNOWN_SESSION, (error) => {
        isDeadlocked = true;
        reject(error);
      });
      sent
        .finally(stopWatching)
        .then(
          () => (isDeadlocked ? transaction.rollBack() : transaction.commit()),
          () => transaction.rollBack(),
        )
        .then(() => resolve(sent), reject);
    });
  }

  const router: Router<SendRequest> = new Router({
    handle: sendOutside,
    begin: sqlite ? (run, options) => sqlite.forTransaction(() => begin(run, options)) : begin,
    maxConnections: sqlite && 1,
    beginsReadOnly: true,
    rules,
  });
  return router;
}

/** One interactive transaction of Prisma's engine. */
class EngineTransaction {
  /** Whether pg has stopped waiting for a statement, which may still be running. */
  private mayBeBusy = false;

  constructor(
    private readonly client: PrismaInternals,
    readonly ticket: Ticket,
  ) {}

  /** Sends one of the user's requests. */
  async send(send: SendRequest, request: PrismaRequest): Promise<unknown> {
    try {
      return await send({ ...request, transaction: this.ticket });
    } catch (error) {
      this.noteIfTimedOut(error);
      noteIfHalfDone(this.client, request, error);
      throw error;
    }
  }

  /** Sends SQL of the driver's own. */
  readonly execute = (sql: string): Promise<object[]> =>
    executeOn(this.client, this.ticket, sql).catch((cause: unknown) => {
      this.noteIfTimedOut(cause);
      if (serverErrorOf(cause).errno !== MYSQL_CANNOT_PREPARE) throw cause;
      const fix = 'Use @prisma/adapter-mariadb, and call prismaDriver() before the client connects.';
      throw new TypeError(`This Prisma client has no savepoints on MySQL. ${fix}`, { cause });
    });

  commit(): Promise<void> {
    return endTransaction(this.client, this.ticket, 'commit');
  }

  /** SQLite leaves the transaction open when it refuses a COMMIT, and Prisma would forget it without a ROLLBACK. */
  async commitOnSqlite(): Promise<void> {
    try {
      await this.execute('COMMIT TRANSACTION');
    } catch (error) {
      await this.rollBack();
      throw error;
    }
    // Prisma frees its connection only by a COMMIT of its own, so it gets an empty transaction for that.
    await this.execute('BEGIN').catch(ignore);
    await this.commit().catch(ignore);
  }

  /** It never rejects: Prisma gives the connection up either way, and nothing was committed. */
  async rollBack(): Promise<void> {
    if (this.mayBeBusy) return void this.rollBackOnceIdle();
    await endTransaction(this.client, this.ticket, 'rollback').catch(ignore);
  }

  /** pg would drop a ROLLBACK that waits too long, and the connection's next user would commit our writes. */
  private async rollBackOnceIdle(): Promise<void> {
    this.mayBeBusy = false;
    await this.execute('SELECT 1').catch(ignore);
    await this.rollBack();
  }

  private noteIfTimedOut(error: unknown): void {
    this.mayBeBusy ||= serverErrorOf(error).message === 'Query read timeout';
  }
}

/** A read takes one permit, so that Prisma can still batch reads. A write or a transaction takes them all. */
const ALL_PERMITS = 2 ** 30;

/** The queue for SQLite's one connection. Without it, a request from outside would join whichever transaction is open. */
class SqliteConnection {
  private readonly queue = new Queue(ALL_PERMITS);

  constructor(
    private readonly client: PrismaInternals,
    private readonly maxWaitMs: () => number,
  ) {}

  /** This wait needs no limit of its own, since `Transactions` limits the wait for a connection. */
  async forTransaction(transaction: () => Promise<void>): Promise<void> {
    if (!this.queue.tryTake(ALL_PERMITS))
      await new Promise<void>((resolve) => this.queue.join(resolve, ALL_PERMITS));
    try {
      await transaction();
    } finally {
      this.queue.release(ALL_PERMITS);
    }
  }

  async forRequest(send: SendRequest, request: PrismaRequest): Promise<unknown> {
    const weight = isRead(request) ? 1 : ALL_PERMITS;
    if (!this.queue.tryTake(weight)) await this.waitForTurn(weight);
    try {
      return await send(request);
    } catch (error) {
      // Prisma runs a nested write in a transaction, and leaves that open if its COMMIT is refused.
      if (!isRead(request) && request.modelName)
        await executeOn(this.client, undefined, 'ROLLBACK').catch(ignore);
      throw error;
    } finally {
      this.queue.release(weight);
    }
  }

  private waitForTurn(weight: number): Promise<void> {
    const ms = this.maxWaitMs();
    const timedOut = (): Error =>
      new PoolExhaustedError(
        `A statement outside a transaction waited ${ms} ms (maxWaitMs) for SQLite's one connection. A ` +
          `transaction has it until its end, so it must not wait for work that runs outside it.`,
      );
    return waitFor((resolve) => this.queue.join(resolve, weight), ms, timedOut, currentCancellation());
  }
}
