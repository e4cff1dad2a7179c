/** Splits SQL text into statements as a server does, in one pass. What differs among servers is a `Syntax`. */

export interface Syntax {
  /** Where the comment that starts at `start` ends, or `start` if none starts there. */
  readonly skipComment: (sql: string, start: number) => number;
  /** The same for a string or a quoted name. */
  readonly skipQuoted: (sql: string, start: number) => number;
  /** Matches a statement that goes on past its semicolon, up to a statement that starts with END. */
  readonly opensBody?: RegExp;
}

/** Nearly every statement is a single one of these, and needs no reading. */
const ORDINARY = /^[ \t\r\n]*(?:select|insert|update|delete|with)[ \t\r\n]/i;
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;

/** The first group of `pattern` in the first statement that it matches. */
export function findStatement(sql: string, syntax: Syntax, pattern: RegExp): string | undefined {
  if (ORDINARY.test(sql) && !sql.includes(';')) return undefined;
  let isInBody = false;
  for (const statement of statementsOf(sql, syntax)) {
    if (isInBody) {
      isInBody = !statement.startsWith('END ');
      continue;
    }
    const found = pattern.exec(statement);
    if (found) return found[1];
    isInBody = syntax.opensBody?.test(statement) === true;
  }
  return undefined;
}

/** Each statement in capitals, with a space after each token, no comments, and `'` for whatever was quoted. */
function* statementsOf(sql: string, syntax: Syntax): Generator<string> {
  let statement = '';
  for (let start = 0, end; start < sql.length; start = end) {
    end = sql[start] <= ' ' ? start + 1 : syntax.skipComment(sql, start);
    if (end > start) continue;
    end = syntax.skipQuoted(sql, start);
    if (end > start) {
      statement += "' ";
    } else if (sql[start] === ';') {
      end = start + 1;
      yield statement;
      statement = '';
    } else {
      end = Math.max(skipMatch(WORD, sql, start), start + 1);
      statement += `${sql.slice(start, end).toUpperCase()} `;
    }
  }
  yield statement;
}

/** Where the match of a sticky `pattern` at `start` ends, or `start` if there is none. */
export function skipMatch(pattern: RegExp, sql: string, start: number): number {
  pattern.lastIndex = start;
  return pattern.test(sql) ? pattern.lastIndex : start;
}

/** The position after the next `terminator`, or the end of the text. */
export function skipPast(terminator: string, sql: string, from: number): number {
  const found = sql.indexOf(terminator, from);
  return found === -1 ? sql.length : found + terminator.length;
}

/** Where the string ends whose quote is at `start`, if a backslash or a second quote escapes a quote. */
export function skipEscapedString(sql: string, start: number): number {
  const quote = sql[start];
  for (let index = start + 1; index < sql.length; index++) {
    if (sql[index] === quote && sql[index + 1] !== quote) return index + 1;
    if (sql[index] === quote || sql[index] === '\\') index++;
  }
  return sql.length;
}
