/** Where runners and transactions meet: a body that a failed runner has left behind must write nothing more. */
import type { Failure } from '../core/protocol.js';
import type { Cancellation } from './cancellation.js';
import { lookUp, withEntry, type Scope } from './storage.js';

/** Apart from `currentSignal()`: after a deadline the caller still waits, and the body may clean up. */
const ABANDONMENT = Symbol.for('context-decorators.abandonment');

export function abandonmentIn(scope: Scope | undefined): Cancellation | undefined {
  return (lookUp(ABANDONMENT, scope) as Cancellation | undefined)?.inForce();
}

export function withAbandonment(abandonment: Cancellation, scope: Scope | undefined): Scope {
  return withEntry(ABANDONMENT, abandonment, scope);
}

/** The error of a runner that failed while the body around `scope` was running. */
export function leftBehindFailure(scope: Scope | undefined): Failure | undefined {
  return abandonmentIn(scope)?.check();
}
