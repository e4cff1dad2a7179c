import { ignore, isObject } from '../../core/thenable.js';
import { rowsOf } from '../../transactions/driver.js';
import { CommitUnknownError } from '../../transactions/errors.js';
import { earlyCommitError } from './drivers.js';
import { countPossibleCommits, mayCommitUnseen, mysqlRules } from './mysql.js';

const LOCK_WAIT_TIMEOUT = 1205;
const INCOMPLETE_ROLLBACK = 1196;
const MARK = 'context_decorators_mark';

/** Notices, in one MySQL transaction, what a rollback can't undo: a procedure's COMMIT, or a write to MyISAM. */
export class PartialCommits {
  /** Once it is set, the transaction must fail with it. */
  error: CommitUnknownError | undefined;
  private countAtFirstMark: number | undefined;

  /** @param unwrap Returns the server's error, if the library wraps that. */
  constructor(
    private readonly execute: (sql: string) => Promise<unknown>,
    private readonly unwrap = (error: unknown): unknown => error,
  ) {}

  /** A savepoint goes with its transaction. So one that is set before a CALL shows whether the call has ended that. */
  async watch<T>(statement: () => PromiseLike<T>, sql: string | undefined): Promise<T> {
    const isMarked = sql !== undefined && mayCommitUnseen(sql);
    if (isMarked) {
      await this.execute(`SAVEPOINT ${MARK}`);
      this.countAtFirstMark ??= await countPossibleCommits(this.execute);
    }
    let answer: T;
    try {
      answer = await statement();
    } catch (cause) {
      const error = this.unwrap(cause);
      const isConflict = mysqlRules.isConflict(error);
      const isTimeout = isObject(error) && error.errno === LOCK_WAIT_TIMEOUT;
      if (isConflict || isTimeout) await this.checkRollback({ cause });
      if (isMarked) await (isConflict ? this.checkCount({ cause }) : this.releaseMark({ cause }));
      throw cause;
    }
    if (isMarked) await this.releaseMark();
    return answer;
  }

  /** Call it right after a statement that has rolled back. */
  async checkRollback(options?: ErrorOptions): Promise<void> {
    const warnings = await this.execute('SHOW WARNINGS').then(rowsOf, ignore);
    if (!warnings?.some(({ Code }) => Number(Code) === INCOMPLETE_ROLLBACK)) return;
    const why =
      "The transaction wrote to a table that can't roll back, such as one of MyISAM, so those rows stay.";
    throw (this.error = new CommitUnknownError(`${why} Use InnoDB.`, options));
  }

  /** A conflict rolls the mark back, so only the server's counters can show that nothing had committed by then. */
  private async checkCount(options: ErrorOptions): Promise<void> {
    const count = await countPossibleCommits(this.execute);
    if (count !== this.countAtFirstMark) throw (this.error = earlyCommitError(options));
  }

  private async releaseMark(options?: ErrorOptions): Promise<void> {
    try {
      await this.execute(`RELEASE SAVEPOINT ${MARK}`);
    } catch {
      throw (this.error = earlyCommitError(options));
    }
  }
}
