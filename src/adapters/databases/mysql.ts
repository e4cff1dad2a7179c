import { isObject } from '../../core/thenable.js';
import { causesOf, hasCode } from '../../transactions/causes.js';
import { DEFAULT_RULES } from '../../transactions/defaults.js';
import type { BeginOptions, DatabaseRules } from '../../transactions/driver.js';
import type { CommitUnknownError } from '../../transactions/errors.js';
import { findStatement, skipEscapedString, skipMatch, skipPast } from '../../transactions/sql-reader.js';
import type { Syntax } from '../../transactions/sql-reader.js';
import { earlyCommitError } from './errors.js';

const SERVER_STATUS_IN_TRANS = 1;
const DEADLOCK = 1213;
/** Group replication's "rollback by the plugin": the transaction lost to one on another member. */
const LOST_CERTIFICATION = 3101;

export const mysqlRules: DatabaseRules = {
  defaultIsolation: 'repeatable read',
  isConflict,
  // Nothing is checked at COMMIT but conflicts with other members of a cluster.
  isCommitRefusal: isConflict,
  async failureScope(error, execute) {
    // After mysql2's own `timeout` the statement goes on running, and may well succeed.
    if (isConflict(error) || hasCode(error, 'PROTOCOL_SEQUENCE_TIMEOUT')) return 'transaction';
    // Outside a transaction a savepoint is gone as soon as it is made, and RELEASE fails.
    await execute('SAVEPOINT context_decorators_probe');
    await execute('RELEASE SAVEPOINT context_decorators_probe');
    return 'statement';
  },
  checkCanCommit: () => undefined,
  isRepeatedFailure: () => false,
  savepoints: DEFAULT_RULES.savepoints,
  refusedStatement: (sql) =>
    findStatement(sql, RUNS_COMMENTS, CONTROL) ??
    (sql.includes('/*!') ? findStatement(sql, SKIPS_VERSIONED_COMMENTS, CONTROL) : undefined),
};

/** The statements that begin a transaction. The isolation holds for that one only. */
export function mysqlBegin({ isolation, readOnly }: BeginOptions): string[] {
  const start = readOnly ? 'START TRANSACTION READ ONLY' : 'START TRANSACTION';
  return isolation ? [`SET TRANSACTION ISOLATION LEVEL ${isolation}`, start] : [start];
}

/** The text of a CALL or an EXECUTE doesn't show that it commits, but the status in its result does. */
export function earlyCommitIn(result: unknown): CommitUnknownError | undefined {
  // The status comes in place of rows, or after the last of several results.
  const header: unknown = Array.isArray(result) ? result.at(-1) : result;
  if (!isObject(header) || !('fieldCount' in header) || typeof header.serverStatus !== 'number')
    return undefined;
  return header.serverStatus & SERVER_STATUS_IN_TRANS ? undefined : earlyCommitError();
}

function isConflict(error: unknown): boolean {
  return causesOf(error).some(({ errno }) => errno === DEADLOCK || errno === LOST_CERTIFICATION);
}

/** Transaction control, and the statements before which MySQL commits by itself. */
const CONTROL = new RegExp(
  `^(${[
    'BEGIN|START(?: TRANSACTION)?|COMMIT|ROLLBACK(?! (?:WORK )?TO )|XA|LOCK',
    'ALTER|CREATE(?! TEMPORARY )|DROP(?! TEMPORARY | PREPARE )|RENAME|TRUNCATE|IMPORT|INSTALL|UNINSTALL',
    'GRANT|REVOKE|SET PASSWORD|SET DEFAULT ROLE|SET(?= (?:.* )?(?<!(?<!@ )@ )AUTOCOMMIT (?:: )?= )',
    'ANALYZE|CACHE|CHECK|FLUSH|LOAD INDEX|OPTIMIZE|REPAIR|RESET(?! PERSIST )|STOP|CHANGE',
  ].join('|')}) `,
  's',
);

/** Two dashes start a comment only before a space or a control character. */
const LINE_COMMENT = /(?:#|--(?![!-~\u0080-\uffff]))[^\n]*/y;

/** @param codeMarks Matches the marks around a comment whose text the server runs. */
function syntaxWith(codeMarks: RegExp): Syntax {
  return {
    skipComment(sql, start) {
      const markEnd = skipMatch(codeMarks, sql, start);
      if (markEnd > start) return markEnd;
      return sql.startsWith('/*', start)
        ? skipPast('*/', sql, start + 2)
        : skipMatch(LINE_COMMENT, sql, start);
    },
    skipQuoted(sql, start) {
      if (sql[start] === '`') return skipPast('`', sql, start + 1);
      return sql[start] === "'" || sql[start] === '"' ? skipEscapedString(sql, start) : start;
    },
  };
}

// Whether the text of a comment with a version number is run depends on the server, so it is read both ways.
const RUNS_COMMENTS = syntaxWith(/\/\*!\d*|\*\/(?!\*)/y);
const SKIPS_VERSIONED_COMMENTS = syntaxWith(/\/\*!(?!\d)|\*\/(?!\*)/y);
