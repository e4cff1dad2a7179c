/** Splits SQL text into statements as a server does, in one pass. What differs among servers is a `Syntax`. */

export interface Syntax {
  /** Where the comment that starts at `start` ends, or `start` if none starts there. */
  readonly skipComment: (sql: string, start: number) => number;
  /** The same for a string or a quoted name. */
  readonly skipQuoted: (sql: string, start: number) => number;
  /** Matches a statement that goes on past its semicolon, up to a statement that starts with END. */
  readonly opensBody?: RegExp;
}

/** Nearly every statement is one of these. Only its first word is read, since it may hold megabytes of values. */
const ORDINARY = /(?:select|insert|update|delete|with|replace|merge)(?![\w$\u0080-\uffff])/iy;
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;
/** A semicolon, or what starts a comment or a quote in some syntax. */
const MARK = /[;'"`[#/*-]|(?<![\w$\u0080-\uffff])(?:\$|[Ee](?='))/g;
const LAST_SEMICOLON = /;\s*$/y;

/** Returns the first group of `pattern` in the first statement that it matches. It skips ordinary statements. */
export function findStatement(sql: string, syntax: Syntax, pattern: RegExp): string | undefined {
  if (skipMatch(ORDINARY, sql, 0) > 0 && isLastStatement(sql, 0)) return undefined;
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
  for (const token of tokensOf(sql, syntax, true)) {
    if (token !== ';') {
      statement += syntax.skipQuoted(token, 0) > 0 ? "' " : `${token.toUpperCase()} `;
    } else if (statement) {
      yield statement;
      statement = '';
    }
  }
  if (statement) yield statement;
}

/** The text of each token: a word, a quoted string or name with its quotes, or any other single character. */
export function* tokensOf(sql: string, syntax: Syntax, skipsOrdinary = false): Generator<string> {
  let isFirst = true;
  for (let start = 0, end; start < sql.length; start = end) {
    end = sql[start] <= ' ' ? start + 1 : syntax.skipComment(sql, start);
    if (end > start) continue;
    if (skipsOrdinary && isFirst && skipMatch(ORDINARY, sql, start) > start) {
      end = skipStatement(sql, start, syntax);
      continue;
    }
    end = syntax.skipQuoted(sql, start);
    if (end === start) end = Math.max(skipMatch(WORD, sql, start), start + 1);
    isFirst = sql[start] === ';';
    yield sql.slice(start, end);
  }
}

/** Returns the position of the semicolon that ends the statement, or the end of the text. */
function skipStatement(sql: string, start: number, syntax: Syntax): number {
  if (isLastStatement(sql, start)) return sql.length;
  for (let from = start; ;) {
    const mark = skipMatch(MARK, sql, from) - 1;
    if (mark < from) return sql.length;
    if (sql[mark] === ';') return mark;
    from = syntax.skipQuoted(sql, mark);
    if (from === mark) from = Math.max(syntax.skipComment(sql, mark), mark + 1);
  }
}

function isLastStatement(sql: string, start: number): boolean {
  const semicolon = sql.indexOf(';', start);
  return semicolon === -1 || skipMatch(LAST_SEMICOLON, sql, semicolon) > semicolon;
}

/** Where the match of a sticky or global `pattern` from `start` ends, or `start` if there is none. */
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
