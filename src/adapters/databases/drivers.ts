/** What the built-in drivers share: their errors, their checks of a library, and the register of routed pools. */
import { checkChoice } from '../../core/options.js';
import type { Failure } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { sharedState } from '../../scope/shared.js';
import { ISOLATIONS, type Isolation } from '../../transactions/driver.js';
import { rolledBack } from '../../transactions/errors.js';

export function brokeBeforeCommit(reason?: Failure): Error {
  return rolledBack('its connection broke before COMMIT', reason);
}

export function silentConnectionError(): Error {
  return new Error('The connection was closed, since it did not answer.');
}

/** How long a request to cancel a statement may take, before its own connection is closed. */
export const CANCEL_LIMIT_MS = 10_000;

export function unansweredCancelError(): Error {
  return new Error('The request to cancel got no answer.');
}

/** Refuses a version of a library that lacks one of the unpublished `members`, so that nothing fails silently. */
export function checkMembers(where: string, library: string, members: Record<string, unknown>): void {
  const missing = Object.keys(members).filter((name) => !members[name]);
  if (missing.length === 0) return;
  throw new TypeError(
    `${where}: this version of ${library} has no ${missing.join(', ')}, which this package needs. ` +
      'Install a version that the README lists.',
  );
}

/** Turns a library's name for an isolation level into ours, and throws if we have no such level. */
export function isolationOf(name: string | undefined): Isolation | undefined {
  const level = name?.toLowerCase();
  checkChoice('transaction()', 'the isolation level', level, ISOLATIONS);
  return level as Isolation | undefined;
}

declare module '../../scope/shared.js' {
  interface SharedState {
    poolRouters?: WeakMap<object, object>;
  }
}

/** Returns the router of each routed pool, and of each view of one. For mysql2 the key is the pool with callbacks. */
export function poolRouters(): WeakMap<object, object> {
  return (sharedState().poolRouters ??= new WeakMap());
}

/** Whether `pool` is the router's pool, a view of that, or mysql2's wrapper with promises around either. */
export function isPoolOf(router: object, pool: unknown): boolean {
  return isObject(pool) && poolRouters().get(isObject(pool.pool) ? pool.pool : pool) === router;
}
