/** A real connection of a mysql2 pool while one transaction has it: where it begins, ends and is released. */
import type { Failure } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { rowsOf, type BeginOptions, type Execute, type Isolation } from '../../transactions/driver.js';
import type { Line } from '../databases/borrower.js';
import { brokeBeforeCommit, silentConnectionError } from '../databases/drivers.js';
import { mysqlRules, refusedByMysql } from '../databases/mysql.js';
import { PartialCommits } from '../databases/partial-commits.js';
import { cancelStatement, destroyConnection, type CoreConnection, type QueryMethod } from './internals.js';
import { PLAIN_ROWS, type MysqlAnswer, type MysqlWire, type Rows } from './queries.js';

/** What the driver knows of one connection of a routed pool. */
export interface ConnectionState {
  /** Whether a transaction of ours has it. */
  isOurs: boolean;
  /** The session's own isolation, once that is known. */
  isolation: Isolation | undefined;
}

export interface MysqlLine extends Line<Checkout> {
  readonly connection: CoreConnection;
}

const STATUS_NO_BACKSLASH_ESCAPES = 512;
/** What a server answers to a write once a failover has made it a replica. */
const READ_ONLY: readonly unknown[] = [1290, 1792, 1836];

export class Checkout implements MysqlWire {
  /** Why nothing more may be sent. Closing the connection then rolls back. */
  private breakage: Failure | undefined;
  private mustClose = false;
  private backslashEscapes = true;
  /** The result that the server is still sending. */
  private rows: Rows | undefined;

  constructor(
    private readonly connection: CoreConnection,
    private readonly state: ConnectionState,
  ) {
    state.isOurs = true;
    connection.on('error', this.onBreakage);
  }

  async transact(
    run: (line: MysqlLine, execute: Execute) => Promise<void>,
    options: BeginOptions,
  ): Promise<void> {
    const { connection, state } = this;
    const { isolation, readOnly, guard } = options;
    const destroy = (): void => {
      this.onBreakage(silentConnectionError());
      destroyConnection(connection);
    };
    const line: MysqlLine = {
      connection,
      send: (statement, sql) => guard(() => this.watched(statement, sql), sql),
    };
    try {
      options.onConnect?.({
        cancel: () => cancelStatement(connection),
        destroy,
        sessionId: connection.threadId,
      });
      if (isolation) await this.control(`SET TRANSACTION ISOLATION LEVEL ${isolation}`);
      const defaultIsolation = isolation ?? (state.isolation ??= await this.askIsolation());
      const refusedStatement = (sql: string): string | undefined =>
        refusedByMysql(sql, this.backslashEscapes);
      options.setRules?.({ ...mysqlRules, defaultIsolation, refusedStatement });
      await this.control(readOnly ? 'START TRANSACTION READ ONLY' : 'START TRANSACTION');
      try {
        await run(line, this.execute);
      } catch (error) {
        if (!this.breakage && !this.partialCommits.error) await this.control('ROLLBACK');
        throw this.partialCommits.error ?? error;
      }
      if (this.rows) await this.rows.readToEnd();
      if (this.breakage) throw brokeBeforeCommit(this.breakage);
      await this.control('COMMIT');
    } finally {
      if (line.locks?.length) this.mustClose = true;
      this.release();
    }
  }

  /** It uses mysql2's callbacks, since its promises take a stack trace for each statement. */
  send(method: QueryMethod, query: unknown, values?: unknown): Promise<MysqlAnswer> {
    if (this.rows) return this.rows.readToEnd().then(() => this.send(method, query, values));
    return new Promise((resolve, reject) => {
      if (this.breakage) throw this.breakage.error;
      const done = (error: unknown, result: unknown, fields: unknown): void => {
        if (error) return reject(error);
        const status = fields === undefined && isObject(result) && result.serverStatus;
        if (typeof status === 'number') this.backslashEscapes = !(status & STATUS_NO_BACKSLASH_ESCAPES);
        resolve([result, fields]);
      };
      if (values === undefined) this.connection[method](query, done);
      else this.connection[method](query, values, done);
    });
  }

  /**
   * Sends a statement whose rows are read one by one. It fulfils when they end or their reader pauses, so that other
   * statements get their turn. A failure after that reaches no guard, so it breaks the transaction here.
   */
  async stream(method: QueryMethod, query: unknown, values: unknown, rows: Rows): Promise<void> {
    await this.rows?.readToEnd();
    if (this.breakage) throw this.breakage.error;
    const command = this.connection[method](query, values);
    this.rows = rows;
    await rows.follow(command, this.connection, (lateFailure) => {
      this.rows = undefined;
      this.breakage ??= lateFailure;
    });
  }

  release(): void {
    if (this.breakage || this.partialCommits.error || this.mustClose) return this.connection.destroy();
    if (this.rows) return void this.rows.ended.then(() => this.release());
    this.state.isOurs = false;
    this.connection.off('error', this.onBreakage);
    this.connection.release();
  }

  private readonly onBreakage = (error: unknown): void => void (this.breakage ??= { error });

  private readonly execute = async (sql: string): Promise<MysqlAnswer> => {
    const answer = await this.send('query', { sql, ...PLAIN_ROWS });
    const hasWarning =
      sql.startsWith('ROLLBACK') && (answer[0] as { warningStatus: number }).warningStatus > 0;
    if (hasWarning) await this.partialCommits.checkRollback();
    return answer;
  };

  private readonly partialCommits: PartialCommits = new PartialCommits(this.execute);

  /** After a failed BEGIN, COMMIT or ROLLBACK, nobody knows what the connection's next user would find. */
  private control(sql: string): Promise<unknown> {
    return this.execute(sql).catch((error: unknown) => {
      this.onBreakage(error);
      throw withCallersStack(error);
    });
  }

  /** MariaDB has only the older name until version 11.1, and MySQL has only the newer. */
  private async askIsolation(): Promise<Isolation> {
    const sql = "SHOW VARIABLES WHERE Variable_name IN ('transaction_isolation', 'tx_isolation')";
    const level: unknown = rowsOf(await this.execute(sql)).at(0)?.Value ?? mysqlRules.defaultIsolation;
    return String(level).toLowerCase().replace('-', ' ') as Isolation;
  }

  private watched<T>(statement: (on: Checkout) => PromiseLike<T>, sql: string | undefined): Promise<T> {
    return this.partialCommits
      .watch(() => statement(this), sql)
      .catch((error: unknown) => {
        this.mustClose ||= isObject(error) && READ_ONLY.includes(error.errno);
        throw withCallersStack(error);
      });
  }
}

/** Replaces a stack that leads to the socket with one that leads to the code that awaits the statement. */
function withCallersStack(error: unknown): unknown {
  if (isObject(error)) Error.captureStackTrace(error);
  return error;
}
