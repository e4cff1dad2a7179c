/** Reads what a PostgreSQL statement does to its session or transaction, beyond rows: settings and advisory locks. */
import { pointAtCaller } from '../../core/stack.js';
import { ignore } from '../../core/thenable.js';
import { currentScope } from '../../scope/storage.js';
import { currentContext } from '../../transactions/context.js';
import { postgresqlSyntax } from '../../transactions/defaults.js';
import { findStatement, tokensOf } from '../../transactions/sql-reader.js';
import type { SessionLockCall } from './borrower.js';

const SESSION = /^(LISTEN|UNLISTEN|DISCARD|RESET|SET(?! (?:LOCAL|CONSTRAINTS|TRANSACTION) )) /;
/** The settings that forms such as `SET TIME ZONE` change, by first word. `SESSION AUTHORIZATION` changes two. */
const SPECIAL_NAMES: Partial<Record<string, string[]>> = {
  time: ['timezone'],
  schema: ['search_path'],
  names: ['client_encoding'],
  xml: ['xmloption'],
  session: ['role', 'session_authorization'],
};

export function needsSession(sql: string, values: unknown): string | undefined {
  const setsSession = settingCallsIn(sql, values).some(({ isLocal }) => !isLocal);
  return setsSession ? 'set_config(…, false)' : findStatement(sql, postgresqlSyntax(false), SESSION);
}

export function sessionLockCalls(sql: string, values: unknown): SessionLockCall[] {
  if (!/advisory_(un)?lock/i.test(sql)) return [];
  return callsIn(tokensIn(sql), /^pg_(try_)?advisory_(un)?lock(_shared)?$/, values).map(({ name, args }) => ({
    key: args.includes(undefined) ? undefined : args.join(),
    takes: !name.includes('unlock'),
  }));
}

/**
 * Makes the local settings in `sql` end with a library's own transaction. Call it before each statement. Where that
 * transaction has become a savepoint, a local setting would last until the outermost transaction ends. So this sends
 * a statement that saves the old value in a setting of ours, and adds one that restores it before the RELEASE.
 */
export function confineSettings(router: object, sql: string, values: unknown): void {
  const current = currentContext(router)?.transaction;
  if (!current || !(current.parent ?? current.beforeRelease) || !/set_config|local/i.test(sql)) return;
  // Each library's transaction around the statement has such a list. The innermost comes first.
  const libraries: string[][] = [];
  for (let each: typeof current | undefined = current; each; each = each.parent) {
    if (each.beforeRelease) libraries.push(each.beforeRelease);
  }
  if (libraries.length === 0) return;
  for (const name of localSettingsIn(sql, values)) {
    // The depth is in the name, since each nested transaction must restore the value that it found.
    const level = `${currentScope().units.length}_${libraries.length}`;
    const kept = `'context_decorators.at_${level}_${name.replaceAll('.', '$')}'`;
    // A saved value starts with '=', so that an empty value differs from none. A ROLLBACK TO may have undone the saving.
    const keep = `SELECT set_config(${kept}, coalesce(nullif(current_setting(${kept}, true), ''), '=' || coalesce(current_setting('${name}', true), '')), true)`;
    const restore = `SELECT set_config('${name}', substr(kept, 2), true), set_config(${kept}, '', true) FROM current_setting(${kept}, true) AS kept WHERE kept <> ''`;
    if (!libraries[0].includes(restore)) libraries[0].unshift(restore);
    // A failure needs no handling here, since it also fails the user's statement, which is queued behind this one.
    current
      .runStatement(async () => await current.connection.execute?.(keep), undefined, undefined)
      .catch(ignore);
  }
}

/** Returns the names of the settings that `sql` sets locally, and throws if it doesn't show one of them. */
function localSettingsIn(sql: string, values: unknown): string[] {
  const names = settingCallsIn(sql, values).flatMap(({ name, isLocal }) => (isLocal ? [name] : []));
  const tokens = tokensIn(sql, true);
  tokens.forEach((token, index) => {
    if (index > 0 && tokens[index - 1] !== ';') return;
    const isHiding = (body: string): boolean => /set_config|set\s+local/i.test(body);
    if (token === 'do' && tokens.slice(index + 1, index + 4).some(isHiding)) names.push(undefined);
    if (token !== 'set' || tokens[index + 1] !== 'local') return;
    let end = index + 3;
    while (tokens[end] === '.') end += 2;
    const name = tokens.slice(index + 2, end).join('');
    const special = Object.hasOwn(SPECIAL_NAMES, name) ? SPECIAL_NAMES[name] : undefined;
    if (name !== 'transaction') names.push(...(special ?? [name.replaceAll('"', '')]));
  });
  if (names.every((name) => name !== undefined && /^[\w.$\u0080-\uffff]+$/.test(name))) {
    return (names as string[]).map((name) => name.toLowerCase());
  }
  throw pointAtCaller(
    new TypeError(
      "A local setting in a library's nested transaction must end with that, but this statement doesn't name it. " +
        'Give set_config the name as a string or a parameter, and not in a DO block.',
    ),
  );
}

/** Returns each call of `set_config`. It counts as local unless its third argument is known to be false. */
function settingCallsIn(sql: string, values: unknown): { name: string | undefined; isLocal: boolean }[] {
  if (!/set_config/i.test(sql)) return [];
  return callsIn(tokensIn(sql), /^set_config$/, values).map(({ args: [name, , isLocal = ''] }) => ({
    name,
    isLocal: !/^(false|f|off|no|0)$/.test(isLocal),
  }));
}

/** Returns the tokens of `sql`, in lower case but for strings. */
function tokensIn(sql: string, skipsOrdinary = false): string[] {
  return Array.from(tokensOf(sql, postgresqlSyntax(false), skipsOrdinary), (token) =>
    token.includes("'") ? token : token.toLowerCase(),
  );
}

/** Returns each call of a function whose name matches. An argument is absent unless it is a constant or a parameter. */
function callsIn(
  tokens: readonly string[],
  pattern: RegExp,
  values: unknown,
): { name: string; args: (string | undefined)[] }[] {
  return tokens.flatMap((token, index) => {
    const name = token.replaceAll('"', '');
    if (!pattern.test(name) || tokens[index + 1] !== '(') return [];
    const args = [''];
    for (let at = index + 2, depth = 0; at < tokens.length && (depth > 0 || tokens[at] !== ')'); at++) {
      depth += tokens[at] === '(' ? 1 : tokens[at] === ')' ? -1 : 0;
      if (depth === 0 && tokens[at] === ',') args.push('');
      else args[args.length - 1] += tokens[at];
    }
    return [{ name, args: args.map((text) => constantOf(text, values)) }];
  });
}

function constantOf(text: string, values: unknown): string | undefined {
  const match: Partial<string[]> = /^(?:(-?\d+|true|false)|'([^']*)'|\$(\d+))(?:::\w+)?$/.exec(text) ?? [];
  const [, word, quoted, position] = match;
  const value: unknown = position && Array.isArray(values) ? values[Number(position) - 1] : (word ?? quoted);
  return ['string', 'number', 'bigint', 'boolean'].includes(typeof value) ? String(value) : undefined;
}
