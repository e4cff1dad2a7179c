/** A scope's mark tells which run of a `fromCallback` callback the scope was opened by, if any. */
import { lookUp, withEntry, type Scope } from './storage.js';

const MARK = Symbol.for('context-decorators.callback-mark');

export function markOf(scope: Scope | undefined): unknown {
  return lookUp(MARK, scope);
}

export function withMark(mark: unknown, scope: Scope | undefined): Scope {
  return withEntry(MARK, mark, scope);
}

/** An otherwise empty scope, by which a body knows that its own callback has detached it. */
export function onlyMarkOf(scope: Scope | undefined): Scope | undefined {
  const mark = markOf(scope);
  return mark ? withMark(mark, undefined) : undefined;
}
