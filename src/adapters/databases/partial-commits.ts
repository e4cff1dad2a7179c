import { ignore, isObject } from '../../core/thenable.js';
import { rowsOf } from '../../transactions/driver.js';
import { CommitUnknownError } from '../../transactions/errors.js';
import { findStatement } from '../../transactions/sql-reader.js';
import { mysqlRules, mysqlSyntax } from './mysql.js';

const LOCK_WAIT_TIMEOUT = 1205;
const INCOMPLETE_ROLLBACK = 1196;
const MARK = 'context_decorators_mark';

/** Matches all but the statements that never end a transaction. `findStatement` skips SELECT and the like. */
const MAY_COMMIT =
  /^(?!(?:SAVEPOINT|RELEASE|ROLLBACK (?:WORK )?TO|SET(?! STATEMENT)|SHOW|DO|EXPLAIN|\() )(\S+)/;
/** The names of the server's counters for statements that never end a transaction. */
const NEVER_COMMIT =
  'select|insert|update|delete|replace|load$|do|call|(re)?signal|get_diagnostics|show|admin_commands|stmt|' +
  'execute|.*_sql|.*savepoint|.*temporary_table';

/** Notices, in one MySQL transaction, what a rollback can't undo: a procedure's COMMIT, or a write to MyISAM. */
export class PartialCommits {
  /** Once this is set, the transaction must fail with it. */
  error: CommitUnknownError | undefined;
  private countAtFirstMark: number | undefined;

  /** @param unwrap Returns the server's error, if the library wraps that. */
  constructor(
    private readonly execute: (sql: string) => Promise<unknown>,
    private readonly unwrap = (error: unknown): unknown => error,
  ) {}

  /** Runs one of the user's statements. `onFailure` gets the statement's own error, before any check. */
  watch<T>(
    statement: () => Promise<T>,
    sql: string | undefined,
    onFailure: (error: unknown) => void = ignore,
  ): Promise<T> {
    const run = (): Promise<T> =>
      statement().catch(async (cause: unknown) => {
        onFailure(cause);
        const error = this.unwrap(cause);
        const isTimeout = isObject(error) && error.errno === LOCK_WAIT_TIMEOUT;
        if (isTimeout || mysqlRules.isConflict(error)) await this.checkRollback({ cause });
        throw cause;
      });
    return sql !== undefined && mayCommitUnseen(sql) ? this.underMark(run) : run();
  }

  /** Throws if the server warns that the last statement's rollback was incomplete. */
  async checkRollback(options?: ErrorOptions): Promise<void> {
    const warnings = await this.execute('SHOW WARNINGS').then(rowsOf, ignore);
    if (!warnings?.some(({ Code }) => Number(Code) === INCOMPLETE_ROLLBACK)) return;
    const why =
      "The transaction wrote to a table that can't roll back, such as one of MyISAM, so those rows stay.";
    throw (this.error = new CommitUnknownError(`${why} Use InnoDB.`, options));
  }

  /** Sets a savepoint, the *mark*, before the statement. If the mark is gone afterwards, the transaction has ended. */
  private async underMark<T>(statement: () => Promise<T>): Promise<T> {
    await this.execute(`SAVEPOINT ${MARK}`);
    this.countAtFirstMark ??= await this.countPossibleCommits();
    let answer: T;
    try {
      answer = await statement();
    } catch (cause) {
      if (cause === this.error) throw cause;
      // A conflict rolls the mark back too, so only the server's counters can show that nothing had committed by then.
      if (!mysqlRules.isConflict(this.unwrap(cause))) await this.releaseMark({ cause });
      else if ((await this.countPossibleCommits()) !== this.countAtFirstMark) this.failAsCommitted({ cause });
      throw cause;
    }
    await this.releaseMark();
    return answer;
  }

  private releaseMark(options?: ErrorOptions): Promise<unknown> {
    return this.execute(`RELEASE SAVEPOINT ${MARK}`).catch(() => this.failAsCommitted(options));
  }

  /** Counts the session's statements that may have committed, also in procedures. It is NaN if the server can't say. */
  private async countPossibleCommits(): Promise<number> {
    const sql = `SHOW SESSION STATUS WHERE Variable_name REGEXP '^Com_' AND Variable_name NOT REGEXP '^Com_(${NEVER_COMMIT})'`;
    const counters = await this.execute(sql).then(rowsOf, ignore);
    return counters?.length ? counters.reduce((sum, { Value }) => sum + Number(Value), 0) : NaN;
  }

  private failAsCommitted(options?: ErrorOptions): never {
    const why = 'A statement ended the transaction by itself, as DDL or COMMIT in a stored procedure does.';
    throw (this.error = new CommitUnknownError(
      `${why} What was written before it may have committed.`,
      options,
    ));
  }
}

/**
 * Whether `sql` may end the transaction without saying so, as CALL and EXECUTE can. A script may change the rule for
 * backslashes halfway, so it is read with both rules.
 */
function mayCommitUnseen(sql: string): boolean {
  const found = (escapes: boolean): boolean =>
    findStatement(sql, mysqlSyntax(escapes), MAY_COMMIT) !== undefined;
  return found(true) || (sql.includes('\\') && found(false));
}
