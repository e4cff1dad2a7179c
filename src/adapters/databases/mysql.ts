/** How MySQL and MariaDB behave, whichever library talks to them. */
import { ignore } from '../../core/thenable.js';
import { DEFAULT_RULES } from '../../transactions/defaults.js';
import { rowsOf, type DatabaseRules, type Execute, type HasEnded } from '../../transactions/driver.js';
import { causesOf, hasCode } from '../../transactions/errors.js';
import {
  findStatement,
  skipEscapedString,
  skipMatch,
  skipPast,
  tokensOf,
  type Syntax,
} from '../../transactions/sql-reader.js';
import type { SessionLockCall } from './borrower.js';
import { callsFunction, hasInnerRead, normalized } from './snapshot-reads.js';

/** A deadlock, MariaDB's "record has changed since last read", and a loss to another member of a group. */
const CONFLICTS: readonly unknown[] = [1213, 1020, 3101];
const TRANSACTION_IN_PROGRESS = 1568;

export const mysqlRules: DatabaseRules = {
  defaultIsolation: 'repeatable read',
  isConflict,
  // Nothing is checked at COMMIT but conflicts with other members of a cluster.
  isCommitRefusal: isConflict,
  async failureScope(error, execute) {
    // After mysql2's own `timeout` the statement goes on running, and may well succeed.
    if (isConflict(error) || hasCode(error, 'PROTOCOL_SEQUENCE_TIMEOUT', 'ERR_COMMIT_UNKNOWN'))
      return 'transaction';
    try {
      // The server refuses this exactly while a transaction is open. Otherwise the ROLLBACK that follows undoes it.
      await execute('SET TRANSACTION READ WRITE');
    } catch (refusal) {
      // Prisma has the server's number only in its message.
      const isOpen = causesOf(refusal).some(
        ({ errno, message }) => errno === TRANSACTION_IN_PROGRESS || /\b1568\b/.test(String(message)),
      );
      if (isOpen) return 'statement';
    }
    return 'transaction';
  },
  checkCanCommit: () => undefined,
  isRepeatedFailure: () => false,
  savepoints: DEFAULT_RULES.savepoints,
  refusedStatement: (sql) => refusedByMysql(sql, true),
  snapshotUse,
  isBlocking,
  identify,
  isAnyCommitRunning,
};

function isConflict(error: unknown): boolean {
  return causesOf(error).some(({ errno }) => CONFLICTS.includes(errno));
}

/** The spaces, parentheses and comments before a statement's first word. */
const LEADING = String.raw`^(?:[\s(]|/\*(?:[^*]|\*(?!/))*\*/|(?:--|#)[^\n]*\n)*`;
const READ = new RegExp(String.raw`${LEADING}(?:table\b|(?:select|with)\b.*?\bfrom\b(?!\s+dual\b))`, 'is');
const LOCKS_ROWS = /\b(?:for\s+(?:update|share)|lock\s+in\s+share\s+mode)\b|\)\s*(?:update|delete)\b/i;
const MAY_RUN_ROUTINE = new RegExp(String.raw`${LEADING}(?:call|execute|select|do|set)\b`, 'i');

/** Writes, with their subqueries, and locking reads see the latest rows, and take no snapshot. */
function snapshotUse(sql: string): 'reads' | undefined {
  const isQuery = READ.test(sql);
  if (isQuery && !LOCKS_ROWS.test(sql)) return 'reads';
  if (!isQuery && !MAY_RUN_ROUTINE.test(sql)) return undefined;
  const [statement] = normalized(sql, mysqlSyntax(true));
  const reads = isQuery
    ? !LOCKS_ROWS.test(statement) || (!/\) (?:UPDATE|DELETE) /.test(statement) && hasInnerRead(statement))
    : /^(?:CALL|EXECUTE) /.test(statement) || callsFunction(statement);
  return reads ? 'reads' : undefined;
}

async function isAnyCommitRunning(execute: Execute, ageMs: number): Promise<boolean> {
  const sql = `SELECT 1 FROM information_schema.PROCESSLIST WHERE info = 'COMMIT' AND time >= ${Math.floor(ageMs / 1000)}`;
  return rowsOf(await execute(sql)).length > 0;
}

async function isBlocking(execute: Execute, sessionId: number): Promise<boolean> {
  const sql = `WITH RECURSIVE waits AS (SELECT waiting_pid, blocking_pid FROM sys.innodb_lock_waits),
    blocked AS (SELECT waiting_pid FROM waits WHERE blocking_pid = CONNECTION_ID()
      UNION SELECT waits.waiting_pid FROM waits JOIN blocked ON waits.blocking_pid = blocked.waiting_pid)
    SELECT 1 FROM blocked WHERE waiting_pid = ${sessionId}`;
  return rowsOf(await execute(sql)).length > 0;
}

/** After a restart or a failover the session's number is someone else's, so its client's address must match too. */
async function identify(execute: Execute): Promise<HasEnded> {
  const find = async (ask: Execute, id: string): Promise<Record<string, unknown> | undefined> =>
    rowsOf(
      await ask(
        `SELECT id AS id, host AS host, command AS command FROM information_schema.PROCESSLIST WHERE id = ${id}`,
      ),
    ).at(0);
  const own = await find(execute, 'CONNECTION_ID()').catch(ignore);
  // A server without that table can't be asked, so the transaction's locks stay taken until `maxWaitMs`.
  if (!own) return () => Promise.resolve(false);
  const id = String(Number(own.id));
  return async (ask) => {
    const session = await find(ask, id);
    if (!session || String(session.host) !== String(own.host)) return true;
    if (String(session.command) === 'Sleep') await ask(`KILL ${id}`);
    return false;
  };
}

/** Transaction control, and the statements before which MySQL commits by itself. */
const CONTROL = new RegExp(
  `^(${[
    'BEGIN|START(?: TRANSACTION)?|COMMIT|ROLLBACK(?! (?:WORK )?TO )|XA(?! RECOVER )|LOCK',
    'ALTER|CREATE(?! (?:OR REPLACE )?TEMPORARY )|DROP(?! TEMPORARY | PREPARE )|RENAME|TRUNCATE',
    'IMPORT|INSTALL|UNINSTALL|GRANT|REVOKE|SET PASSWORD|SET DEFAULT ROLE',
    'SET(?= (?:.* , )?(?:@ @ )?(?:(?:SESSION|LOCAL) (?:\\. )?)?AUTOCOMMIT (?:: )?= )',
    'ANALYZE|CACHE|CHECK|FLUSH|LOAD INDEX|OPTIMIZE|REPAIR|RESET(?! PERSIST )|STOP|CHANGE',
  ].join('|')}) `,
  's',
);

/** @param backslashEscapes False if the session's `sql_mode` has NO_BACKSLASH_ESCAPES. */
export function refusedByMysql(sql: string, backslashEscapes: boolean): string | undefined {
  // Whether the text of a comment with a version number is run depends on the server, so it is read both ways.
  return (
    findStatement(sql, mysqlSyntax(backslashEscapes), CONTROL) ??
    (/\/\*M?!/.test(sql) ? findStatement(sql, mysqlSyntax(backslashEscapes, false), CONTROL) : undefined)
  );
}

/** The statements that change the session for its other users. Setting a variable such as `@total` doesn't. */
const SESSION =
  /^(USE|SET(?! (?:TRANSACTION|STATEMENT|GLOBAL) | @ (?!@))|SET(?= .* , (?:@ @|SESSION|LOCAL) \S+ (?:\. \S+ )?= )) /s;

export function needsSession(sql: string): string | undefined {
  return findStatement(sql, mysqlSyntax(true), SESSION);
}

export function sessionLockCalls(sql: string, values: unknown): SessionLockCall[] {
  if (!/(?:get|release)_lock/i.test(sql)) return [];
  const tokens = [...tokensOf(sql, mysqlSyntax(true))];
  const given = Array.isArray(values) ? (values as unknown[]).values() : undefined;
  const texts = tokens.map((token): unknown =>
    token === '?' ? given?.next().value : /^'(.*)'$/.exec(token)?.[1],
  );
  return tokens.flatMap((token, at) => {
    if (!/^(?:get|release)_lock$/i.test(token)) return [];
    const name = /^[,)]$/.test(tokens[at + 3]) && texts[at + 2];
    return [{ key: typeof name === 'string' ? name.toLowerCase() : undefined, takes: /^get/i.test(token) }];
  });
}

/** Two dashes start a comment only before a space or a control character. */
const LINE_COMMENT = /(?:#|--(?![!-~\u0080-\uffff]))[^\n]*/y;
/**
 * The server runs the text of a comment that starts with `!`. These match the delimiters of such a comment, and the
 * second only those of one with no version number.
 */
const CODE_MARK = /\/\*M?!\d*|\*\/(?!\*)/y;
const UNVERSIONED_CODE_MARK = /\/\*!(?!\d)|\*\/(?!\*)/y;

export function mysqlSyntax(backslashEscapes: boolean, runsVersionedComments = true): Syntax {
  return {
    skipComment(sql, start) {
      const markEnd = skipMatch(runsVersionedComments ? CODE_MARK : UNVERSIONED_CODE_MARK, sql, start);
      if (markEnd > start) return markEnd;
      return sql.startsWith('/*', start)
        ? skipPast('*/', sql, start + 2)
        : skipMatch(LINE_COMMENT, sql, start);
    },
    skipQuoted(sql, start) {
      const quote = sql[start];
      if (quote !== "'" && quote !== '"' && quote !== '`') return start;
      return backslashEscapes && quote !== '`'
        ? skipEscapedString(sql, start)
        : skipPast(quote, sql, start + 1);
    },
  };
}
