/** Finds the reads from a snapshot that a statement makes indirectly, on PostgreSQL and MySQL alike. */
import { tokensOf, type Syntax } from '../../transactions/sql-reader.js';

/** What commonly comes between SELECT and a parenthesis, and reads no table by itself. */
const BUILT_IN = [
  'exists|not|distinct|array|cast|coalesce|nullif|if|ifnull|concat|json\\w+|pg_\\w+|txid_\\w+|set_config',
  'now|current_\\w+|utc_\\w+|\\w+_timestamp|sleep|version|database|user|connection_id|\\w*uuid\\w*',
  '(?:next|curr|last|set)val|last_insert_id|row_count|found_rows|(?:get|release|is_free|is_used)_lock',
].join('|');
const FUNCTION_CALL = new RegExp(
  String.raw`^(?:SELECT|DO|SET @ \S+ (?:: )?=) (?:\S+ \. )?(?!(?:${BUILT_IN}) )[\w?]+ \(`,
  'i',
);

/** Returns each statement in capitals, with a space after each token, no comments, and `?` for whatever was quoted. */
export function normalized(sql: string, syntax: Syntax): string[] {
  const words = Array.from(tokensOf(sql, syntax), (token) =>
    syntax.skipQuoted(token, 0) > 0 ? '? ' : `${token.toUpperCase()} `,
  );
  return words.join('').split('; ');
}

/** Whether a normalized statement with no FROM starts by calling a function that may be the user's, and so may read. */
export function callsFunction(statement: string): boolean {
  return FUNCTION_CALL.test(statement);
}

/**
 * Whether a normalized statement has a plain SELECT inside it: in parentheses, or as the rows of an INSERT. A locking
 * clause of the outer statement doesn't reach that.
 */
export function hasInnerRead(statement: string): boolean {
  const parts: string[] = [];
  let [outer, previous] = [statement, ''];
  // Each round takes the innermost parentheses out, and leaves `#` in their place.
  while (outer !== previous) {
    previous = outer;
    outer = outer.replace(/\(([^()]*)\)/g, (_whole, inner: string) => (parts.push(inner), '#'));
  }
  if (outer.startsWith('INSERT ')) parts.push(outer);
  return parts.some((part) => {
    const start = part.indexOf(' SELECT ');
    const select = start < 0 ? '' : part.slice(start);
    return / FROM (?!# |DUAL |UNNEST )/.test(select) && !/ (?:FOR (?:NO KEY )?UPDATE|SHARE) /.test(select);
  });
}
