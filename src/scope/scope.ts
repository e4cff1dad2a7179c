/**
 * A *scope* is what async work knows of the contexts around it. It is one immutable object, which follows the work
 * through its awaits. A context that has something to tell its body runs the body in a changed copy.
 *
 * Features never import each other, so locks and transactions know each other only by the interfaces here.
 */
import type { Cancellation } from '../core/cancellation.js';

export interface Scope {
  /** The value of each `ContextVar`. */
  readonly variables: ScopeEntry | undefined;
  /** What belongs to an object of which a program may have several, such as the transaction of each database. */
  readonly entries: ScopeEntry | undefined;
  /** The state behind `currentSignal()`. */
  readonly cancellation: Cancellation | undefined;
  /** Aborted when a runner fails and leaves this work running. */
  readonly abandonment: Cancellation | undefined;
  /** Identifies the call of a `fromCallback` callback that this scope was opened in. */
  readonly callbackMark: WeakSet<Scope> | undefined;
  /** The innermost locked call. It may have ended. */
  readonly lockedCall: LockedCall | undefined;
  /** The enclosing transactions, outermost first. Some may have ended. */
  readonly units: readonly UnitOfWork[];
  /** Those of `units` that this work is no part of, as under `'suspend'`. */
  readonly suspendedUnits: readonly UnitOfWork[];
  /** The enclosing savepoints, innermost first. Some may have closed. */
  readonly savepoints: SavepointList | undefined;
  /** The innermost run of a runner's body. It may have ended. */
  readonly run: Run | undefined;
}

/** The scope of work that is inside no context. */
export const EMPTY_SCOPE: Scope = {
  variables: undefined,
  entries: undefined,
  cancellation: undefined,
  abandonment: undefined,
  callbackMark: undefined,
  lockedCall: undefined,
  units: [],
  suspendedUnits: [],
  savepoints: undefined,
  run: undefined,
};

/** Returns a copy of `scope` with one field changed. On Node 20 a spread would take twenty times as long. */
export function scopeWith<Field extends keyof Scope>(field: Field, value: Scope[Field], scope: Scope): Scope {
  const copy = {
    variables: scope.variables,
    entries: scope.entries,
    cancellation: scope.cancellation,
    abandonment: scope.abandonment,
    callbackMark: scope.callbackMark,
    lockedCall: scope.lockedCall,
    units: scope.units,
    suspendedUnits: scope.suspendedUnits,
    savepoints: scope.savepoints,
    run: scope.run,
  };
  (copy as Record<Field, unknown>)[field] = value;
  return copy;
}

/** An immutable list with one entry for each key. */
export interface ScopeEntry {
  readonly key: unknown;
  readonly value: unknown;
  readonly rest: ScopeEntry | undefined;
}

export function valueIn(list: ScopeEntry | undefined, key: unknown): unknown {
  while (list && list.key !== key) list = list.rest;
  return list?.value;
}

/** It drops the entry that `key` had. Otherwise a job that schedules itself would grow its scope for ever. */
export function listWith(list: ScopeEntry | undefined, key: unknown, value: unknown): ScopeEntry {
  return { key, value, rest: without(list, key) };
}

function without(list: ScopeEntry | undefined, key: unknown): ScopeEntry | undefined {
  if (!list || list.key === key) return list?.rest;
  const rest = without(list.rest, key);
  return rest === list.rest ? list : { key: list.key, value: list.value, rest };
}

/** What work can queue for: a lock, or the connection that a savepoint keeps to itself. */
export interface Resource {
  /** Names it in a message, as in `the lock "a"` or `a savepoint`. */
  readonly title: string;
  readonly key?: string | undefined;
  /** Its holder, if that can't let go until the work inside it has ended. A lock has `holders` instead. */
  readonly holder?: object | undefined;
  holders?(): Iterable<object | undefined>;
  /** If this resource stands for only some of a lock's holders: the whole lock. */
  readonly partOf?: Resource;
}

export type Holder = LockedCall | UnitOfWork | SavepointList['savepoint'];

export interface LockHolder {
  /** Returns the resources that stay taken for as long as this holder runs. */
  resources(): Iterable<Resource>;
  /** Confirms its leases, and defers their `maxHoldMs` until `unit` ends. It aborts `unit` if one is lost. */
  guardCommit(unit: UnitOfWork): Promise<unknown> | undefined;
}

/** A call under a lock of any kind. */
export interface LockedCall extends LockHolder {
  /** The call, or in `within` the list that has the lock. */
  readonly callOrList: object | undefined;
  readonly isReentrant: boolean;
  /** Its body's scope refers to it, also after an await, so a wait in the body counts as its own. */
  readonly hasScope: boolean;
  /** Where the call was made. */
  readonly scope: Scope;
  /** The locked call around this one. */
  readonly outer: LockedCall | undefined;
  /** It has exited, and nothing retains it. */
  readonly hasEnded: boolean;
  /** Keeps its locks, also after it has exited, until the returned function is called. */
  retain(): () => void;
}

/** The locks that have been taken inside one transaction. */
export interface UnitLocks extends LockHolder {
  readonly isEmpty: boolean;
  /** Tells the locks around `scope` that their bodies use the transaction, so that they last until it ends. */
  noteUse(scope: Scope): void;
  /** Names a lock around `scope` that the transaction got after its snapshot, as in `the lock "a"`. */
  lockAfterSnapshot(scope: Scope): string | undefined;
}

/** One attempt at an outermost transaction. */
export interface UnitOfWork {
  /** A unit suspends the enclosing ones of the same database. */
  readonly database: object;
  /** False from the moment it starts to commit or roll back. */
  readonly isOpen: boolean;
  /** Its plain reads come from a snapshot that has been taken already, and it isn't serializable. */
  readonly hasSnapshot: boolean;
  readonly since: number;
  /** The first lock inside it sets this. */
  locks?: UnitLocks;
  /** Once this is aborted, the unit can only roll back. */
  readonly cancellation: Cancellation;
  /** `release` runs once the server has ended the transaction, before the hooks. It rejects only if `hasFailed`. */
  onEnd(release: (hasFailed: boolean) => Promise<void>): void;
}

interface SavepointList {
  readonly savepoint: { readonly isOpen: boolean };
  readonly outer: SavepointList | undefined;
}

/** One start of a runner's body. `callback-runs.ts` defines the terms. At its end it drops its call, scope and outer runs. */
export interface Run {
  /** The call, or in `within` the list that has the runner. */
  readonly callOrList: object | undefined;
  readonly scope: Scope | undefined;
  /** The runs of the same call or list around this one. */
  readonly outer: readonly Run[];
  /** The transactions that were entered in it, each with the innermost run around it. */
  transactions: readonly { readonly transaction: RunTransaction; readonly run: Run }[];
  isReplaced: boolean;
  abort(error: unknown): void;
}

/** A transaction that a runner's body has entered, and that belongs to the same call as the runner. */
export interface RunTransaction {
  readonly mayHaveCommitted: boolean;
  /** Returns the error for a run that starts after this transaction has committed. */
  committed(): Error;
  /** Returns the error for this transaction's own run, when a later run replaces it. */
  replaced(): Error;
}
