/** How SQLite behaves, whichever library talks to it. */
import { DEFAULT_RULES } from '../../transactions/defaults.js';
import type { DatabaseRules } from '../../transactions/driver.js';
import { causesOf } from '../../transactions/errors.js';
import { findStatement, skipMatch, skipPast, type Syntax } from '../../transactions/sql-reader.js';

export const sqliteRules: DatabaseRules = {
  defaultIsolation: 'serializable',
  isConflict: (error) => hasCodeLike(error, /^SQLITE_BUSY/),
  // The transaction stays open after such a refusal, so the driver must roll it back.
  isCommitRefusal: (error) => hasCodeLike(error, /^SQLITE_(BUSY|CONSTRAINT)/),
  async failureScope(_error, execute) {
    try {
      // SQLite refuses this exactly while a transaction is open.
      await execute('BEGIN');
    } catch {
      return 'statement';
    }
    // The transaction was gone. The empty one that has just begun is left for the driver's ROLLBACK.
    return 'transaction';
  },
  checkCanCommit: () => undefined,
  isRepeatedFailure: () => false,
  savepoints: DEFAULT_RULES.savepoints,
  refusedStatement: (sql) => findStatement(sql, SYNTAX, CONTROL),
};

function hasCodeLike(error: unknown, pattern: RegExp): boolean {
  return causesOf(error).some(({ code }) => typeof code === 'string' && pattern.test(code));
}

const CONTROL = /^(BEGIN|COMMIT|END|ROLLBACK(?! (?:TRANSACTION (?:\S+ )?)?TO )) /;
/** A byte order mark counts as a space. */
const LINE_COMMENT = /--[^\n]*|\ufeff/y;

const SYNTAX: Syntax = {
  skipComment: (sql, start) =>
    sql.startsWith('/*', start) ? skipPast('*/', sql, start + 2) : skipMatch(LINE_COMMENT, sql, start),
  skipQuoted(sql, start) {
    const first = sql[start];
    return '\'"`['.includes(first) ? skipPast(first === '[' ? ']' : first, sql, start + 1) : start;
  },
  opensBody: /^(?:EXPLAIN (?:QUERY PLAN )?)?CREATE (?:TEMP |TEMPORARY )?TRIGGER /,
};
