/** Where locks and transactions meet. To the locks, each attempt at an outermost transaction is a *unit* of work. */
import { ignore, isObject } from '../core/thenable.js';
import { scopeWith, type LockHolder, type Scope, type UnitOfWork } from './scope.js';
import { withTimeLimit } from './wait.js';

/** On a `LockLostError`: whether all work that the loss reached has rolled back, or never ran. */
export const ROLLED_BACK: unique symbol = /* @__PURE__ */ Symbol.for('context-decorators.rolled-back');

/** Records on a `LockLostError` whether some work that it aborted has rolled back. Once false, that stays false. */
export function noteAbortOutcome(reason: unknown, hasRolledBack: boolean): void {
  if (!isObject(reason) || reason.code !== 'ERR_LOCK_LOST' || reason[ROLLED_BACK] === false) return;
  Reflect.defineProperty(reason, ROLLED_BACK, { value: hasRolledBack, configurable: true });
}

export function withUnit(unit: UnitOfWork, scope: Scope): Scope {
  return scopeWith('units', [...scope.units.filter(({ isOpen }) => isOpen), unit], scope);
}

/** For work that runs outside the transactions of `database`: a lock that it takes doesn't pass to them. */
export function withUnitsSuspended(database: object, scope: Scope): Scope {
  const suspended = scope.units.filter((unit) => unit.database === database || isSuspended(unit, scope));
  return scopeWith('suspendedUnits', suspended, scope);
}

/** Whether `unit` encloses `scope` but has no part in its work. */
export function isSuspended(unit: UnitOfWork, { units, suspendedUnits }: Scope): boolean {
  const innermost = units.filter(({ database, isOpen }) => isOpen && database === unit.database).at(-1);
  return innermost !== unit || suspendedUnits.includes(unit);
}

/** Whether any lock is held around `scope`, or by `unit` or a transaction around it. */
export function isUnderLock(unit: UnitOfWork, { lockedCall, units }: Scope): boolean {
  while (lockedCall?.hasEnded) lockedCall = lockedCall.outer;
  return lockedCall !== undefined || hasLocks(unit) || units.some(hasLocks);
}

function hasLocks({ locks }: UnitOfWork): boolean {
  return locks?.isEmpty === false;
}

/**
 * The last step before COMMIT: confirms every lock that covers `unit`, which began in `scope`. It aborts the unit if
 * one is lost, and never rejects. It returns no promise if there is nothing to wait for.
 */
export function prepareCommit(unit: UnitOfWork, scope: Scope): Promise<unknown> | undefined {
  const holders: (LockHolder | undefined)[] = [];
  for (let call = scope.lockedCall; call; call = call.outer) holders.push(call);
  for (const outer of scope.units) if (outer.isOpen) holders.push(outer.locks);
  const confirming = [...holders, unit.locks].flatMap((holder) => holder?.guardCommit(unit) ?? []);
  if (confirming.length === 0) return undefined;
  return withTimeLimit(Promise.all(confirming), Infinity, ignore, unit.cancellation).catch(ignore);
}
