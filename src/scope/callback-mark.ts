/** A scope's mark tells which run of a `fromCallback` callback the scope was opened by, if any. */
import { lookUp, withEntry, type Scope } from './storage.js';

const MARK = Symbol.for('context-decorators.callback-mark');

export function markOf(scope: Scope | undefined): unknown {
  return lookUp(MARK, scope);
}

export function withMark(mark: unknown, scope: Scope | undefined): Scope {
  return withEntry(MARK, mark, scope);
}

/** Whether a callback has opened a context of its own in `scope`. Until it does, its mark is the newest entry. */
export function hasCallbackContext(scope: Scope | undefined): boolean {
  return scope?.key !== MARK && markOf(scope) !== undefined;
}

/** An otherwise empty scope, by which a body knows that its own callback has detached it. */
export function onlyMarkOf(scope: Scope | undefined): Scope | undefined {
  const mark = markOf(scope);
  return mark ? withMark(mark, undefined) : undefined;
}
