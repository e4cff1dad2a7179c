/** Where locking and transactions meet: a lock taken inside a unit of work lasts as long as the unit does. */
import { ignore } from '../core/thenable.js';
import type { Cancellation } from './cancellation.js';
import { lockOwnersIn } from './lock-owner.js';
import { shared } from './shared.js';
import { lookUp, withEntry, type Scope } from './storage.js';
import { withTimeLimit } from './wait.js';

const UNITS = Symbol.for('context-decorators.units');
const SUSPENDED = Symbol.for('context-decorators.suspended-units.v1');
const NONE: readonly UnitOfWork[] = [];

/** One attempt at an outermost transaction. Version 0.1.0 shares this shape. */
export interface UnitOfWork {
  /** A unit suspends the enclosing ones of the same database. */
  readonly database: object;
  /** False from the moment it starts to commit or roll back. */
  readonly isOpen: boolean;
  /** Aborting it dooms the unit. */
  readonly cancellation: Cancellation;
  /** `release` runs after COMMIT or ROLLBACK, before the hooks. It may reject only if the unit has failed. */
  onEnd(release: (hasFailed: boolean) => Promise<void>): void;
}

/** The enclosing units, outermost first. Some may have ended. */
export function unitsIn(scope: Scope | undefined): readonly UnitOfWork[] {
  return (lookUp(UNITS, scope) as readonly UnitOfWork[] | undefined) ?? NONE;
}

export function withUnit(unit: UnitOfWork, scope: Scope | undefined): Scope {
  return withEntry(UNITS, [...unitsIn(scope).filter(({ isOpen }) => isOpen), unit], scope);
}

/** For work that runs outside the transactions of `database`: a lock that it takes doesn't pass to them. */
export function withUnitsSuspended(database: object, scope: Scope | undefined): Scope {
  const suspended = unitsIn(scope).filter((unit) => unit.database === database || isSuspended(unit, scope));
  return withEntry(SUSPENDED, suspended, scope);
}

/** Whether `unit` encloses `scope` but has no part in its work. */
export function isSuspended(unit: UnitOfWork, scope: Scope | undefined): boolean {
  const innermost = unitsIn(scope).filter(({ database, isOpen }) => isOpen && database === unit.database);
  return innermost.at(-1) !== unit || ((lookUp(SUSPENDED, scope) ?? NONE) as UnitOfWork[]).includes(unit);
}

/** A locked call, or a unit that locks have passed to. */
export interface CommitGuard {
  /**
   * Keeps `maxHoldMs` from taking its keys until `unit` has ended, and confirms their leases. It aborts the unit
   * if one is lost, and never rejects.
   */
  guardCommit(unit: UnitOfWork): Promise<unknown> | undefined;
}

/** The owner of the keys that have passed to each unit. */
export const unitOwners = shared('unit-owners.v1', () => new WeakMap<UnitOfWork, CommitGuard>());

/**
 * The last step before COMMIT: makes sure of every lock that covers `unit`, which began in `scope`. It aborts the
 * unit if one is lost, and never rejects. It gives no promise if there is nothing to wait for.
 */
export function prepareCommit(unit: UnitOfWork, scope: Scope | undefined): Promise<unknown> | undefined {
  const confirming: Promise<unknown>[] = [];
  const confirm = (guard: Partial<CommitGuard> | undefined): void => {
    const confirmed = guard?.guardCommit?.(unit);
    if (confirmed) confirming.push(confirmed);
  };
  const owners = unitOwners.peek();
  for (const owner of lockOwnersIn(scope)) confirm(owner);
  for (const outer of unitsIn(scope)) if (outer !== unit && outer.isOpen) confirm(owners?.get(outer));
  confirm(owners?.get(unit));
  return confirming.length > 0
    ? withTimeLimit(Promise.all(confirming), Infinity, ignore, unit.cancellation).catch(ignore)
    : undefined;
}
