/** Where locking and transactions meet: a lock taken inside a unit of work lasts as long as the unit does. */
import type { Cancellation } from './cancellation.js';
import { lookUp, withEntry, type Scope } from './storage.js';

const UNITS = Symbol.for('context-decorators.units');
const NONE: readonly UnitOfWork[] = [];

/** One attempt at an outermost transaction. */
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
