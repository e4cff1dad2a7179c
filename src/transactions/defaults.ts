/** The rules for a driver that states none. No other file in this folder knows a particular database. */
import type { DatabaseRules } from './driver.js';
import { causesOf, hasCode } from './errors.js';
import { findStatement, skipEscapedString, skipMatch, skipPast, type Syntax } from './sql-reader.js';

export const SET_READ_ONLY = 'SET TRANSACTION READ ONLY';

/** These are PostgreSQL's rules, except for `refusedStatement`. */
export const DEFAULT_RULES: DatabaseRules = {
  defaultIsolation: 'read committed',
  isConflict: (error) => hasCode(error, '40001', '40P01'),
  isCommitRefusal,
  // When pg's `query_timeout` fires, the statement goes on running and may well succeed.
  failureScope: (error) =>
    causesOf(error).some(({ message }) => message === 'Query read timeout') ? 'savepoint' : 'statement',
  // After a failed statement the server answers COMMIT with ROLLBACK, and most libraries call that a success.
  // It is asked only at the end, since the body may have rolled back to a savepoint of its own.
  checkCanCommit: (execute) => execute('SELECT 1'),
  isRepeatedFailure: (error) => hasCode(error, '25P02'),
  savepoints: {
    create: (name) => `SAVEPOINT ${name}`,
    release: (name) => `RELEASE SAVEPOINT ${name}`,
    rollBack: (name) => `ROLLBACK TO SAVEPOINT ${name}`,
  },
  // The driver may be for another database. So refuse only a text that ends the transaction in the others' syntax too.
  refusedStatement: (sql) =>
    refusedByPostgresql(sql) && findStatement(sql, OTHER_SYNTAX, CONTROL_BEFORE_BLOCK),
};

export function refusedByPostgresql(sql: string, backslashEscapes = false): string | undefined {
  return findStatement(sql, postgresqlSyntax(backslashEscapes), CONTROL);
}

/** @param backslashEscapes Whether the session has `standard_conforming_strings = off`. */
export function postgresqlSyntax(backslashEscapes: boolean): Syntax {
  return backslashEscapes ? BACKSLASH_SYNTAX : SYNTAX;
}

/**
 * A broken connection (08), a full disk (53), a cancel or a shutdown (57), a system or internal error (58, XX),
 * "completion unknown" (40003) and `transaction_timeout` (25P04) may all come after the commit.
 */
const MAY_FOLLOW_COMMIT = /^(08|53|57|58|XX|40003|25P04)/;
/** The server's classes of SQLSTATE. Other codes of five characters, such as P1017 and EPIPE, are a client's. */
const SQLSTATE = /^(0[39ABFLPZ]|2[0-8BDF]|3[489BDF]|4[024]|5[45]|72|P0)[\dA-Z]{3}$/;

function isCommitRefusal(error: unknown): boolean {
  for (const { code, severity } of causesOf(error)) {
    if (typeof code !== 'string') continue;
    if (MAY_FOLLOW_COMMIT.test(code)) return false;
    // A deferred trigger may raise a code of its own. Only the server's errors have a severity.
    if (SQLSTATE.test(code) || typeof severity === 'string') return true;
  }
  return false;
}

const CONTROL =
  /^(BEGIN|START TRANSACTION|COMMIT|END|ABORT|ROLLBACK(?! (?:\w+ )?TO )|PREPARE TRANSACTION(?= ')) /;
const LINE_COMMENT = /--[^\n\r]*/y;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;

const SYNTAX: Syntax = {
  skipComment: (sql, start) =>
    sql.startsWith('/*', start) ? skipNestedComment(sql, start) : skipMatch(LINE_COMMENT, sql, start),
  skipQuoted(sql, start) {
    const first = sql[start];
    if (first === "'" || first === '"') return skipPast(first, sql, start + 1);
    if ((first === 'E' || first === 'e') && sql[start + 1] === "'") return skipEString(sql, start + 1);
    const tagEnd = skipMatch(DOLLAR_QUOTE, sql, start);
    return tagEnd > start ? skipPast(sql.slice(start, tagEnd), sql, tagEnd) : start;
  },
  opensBody: /^CREATE (?:OR REPLACE )?(?:FUNCTION|PROCEDURE) .* BEGIN ATOMIC (?!END |[,)])/s,
};

const BACKSLASH_SYNTAX: Syntax = {
  ...SYNTAX,
  skipQuoted: (sql, start) => (sql[start] === "'" ? skipEString(sql, start) : SYNTAX.skipQuoted(sql, start)),
};

/** A BEGIN that opens a block of a trigger or a procedure. The statements after it are no commands of their own. */
const BLOCK = /(?:^| )BEGIN (?!TRAN|WORK |ISOLATION |READ |NOT |DEFERR|IMMEDIATE |EXCLUSIVE )\S/;
const CONTROL_BEFORE_BLOCK = new RegExp(`${BLOCK.source}|${CONTROL.source}`);
/** `#>` and `#-` are PostgreSQL's operators on JSON. */
const HASH_COMMENT = /#(?![>-]).*/y;

/** Adds the comments and quotes of MySQL, SQLite and SQL Server. */
const OTHER_SYNTAX: Syntax = {
  skipComment: (sql, start) => Math.max(SYNTAX.skipComment(sql, start), skipMatch(HASH_COMMENT, sql, start)),
  skipQuoted(sql, start) {
    const first = sql[start];
    if (first === "'" || first === '"') return skipEscapedString(sql, start);
    if (first === '`' || first === '[') return skipPast(first === '[' ? ']' : first, sql, start + 1);
    return SYNTAX.skipQuoted(sql, start);
  },
};

function skipNestedComment(sql: string, start: number): number {
  let index = start + 2;
  for (let depth = 1; depth > 0 && index < sql.length;) {
    const change = sql.startsWith('/*', index) ? 1 : sql.startsWith('*/', index) ? -1 : 0;
    depth += change;
    index += change === 0 ? 1 : 2;
  }
  return index;
}

/** A string on a later line continues an `E'…'` string, and takes backslashes as that does. */
function skipEString(sql: string, quote: number): number {
  for (;;) {
    const end = skipEscapedString(sql, quote);
    quote = end;
    while (sql[quote] <= ' ' || sql.startsWith('--', quote)) {
      quote = Math.max(skipMatch(LINE_COMMENT, sql, quote), quote + 1);
    }
    if (sql[quote] !== "'" || !/[\n\r]/.test(sql.slice(end, quote))) return end;
  }
}
