/** What the text of a statement, or the SQLSTATE of an error, says about the transaction. */
import { isObject } from '../core/thenable.js';

/** Libraries wrap the server's error a level or two deep. The bound also ends a cycle. */
const MAX_CAUSES = 16;

const SPACE_OR_COMMENT = /\s+|--.*|\/\*[^]*?\*\//y;
const CONTROL =
  /^(begin|start\s+transaction|commit|end|abort|rollback(?!(\s+\w+)?\s+to\b)|prepare\s+transaction)\b/i;

/** A library's own `transaction()`, called on the handle, would commit what has been written so far. */
export function refuseControlStatement(sql: unknown): void {
  if (typeof sql !== 'string') return;
  let start = (SPACE_OR_COMMENT.lastIndex = 0);
  while (SPACE_OR_COMMENT.test(sql)) start = SPACE_OR_COMMENT.lastIndex;
  const control = CONTROL.exec(sql.slice(start));
  if (!control) return;
  throw new TypeError(
    `${control[1].toUpperCase()} can't be sent through a transaction's handle. ` +
      `To nest, use db.transaction({ propagation: 'savepoint' }); to roll back, throw.`,
  );
}

/** The `code` of `error` and of each of its causes. */
function codesOf(error: unknown): string[] {
  const codes: string[] = [];
  for (let depth = 0; isObject(error) && depth < MAX_CAUSES; depth++, error = error.cause) {
    if (typeof error.code === 'string') codes.push(error.code);
  }
  return codes;
}

/** A serialisation failure, or a deadlock in the database or among the locks of this process. */
export function isConflict(error: unknown): boolean {
  return codesOf(error).some((code) => code === '40001' || code === '40P01' || code === 'ERR_DEADLOCK');
}

/** PostgreSQL's answer to every statement that follows a failed one. */
export function isEchoOfFailure(error: unknown): boolean {
  return codesOf(error).includes('25P02');
}

/**
 * Whether the server answered COMMIT by refusing it. A broken connection (08), a shutdown (57P), a full disk
 * (53), a system or internal error (58, XX) and "completion unknown" (40003) may all come after the commit.
 */
export function isRefusal(error: unknown): boolean {
  // The digit tells a SQLSTATE from a system error such as EPIPE.
  const state = codesOf(error).find((code) => /^(?=.*\d)[\dA-Z]{5}$/.test(code));
  return state !== undefined && !/^(08|53|57P|58|XX|40003)/.test(state);
}
