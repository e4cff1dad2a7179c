/**
 * Finds deadlocks among the locks and savepoints of this process. A resource waits for its holder, and a holder
 * for every resource that some work inside it waits for.
 */
import { lockOwnersIn } from './lock-owner.js';
import { shared } from './shared.js';
import { lookUp, withEntry, type Scope } from './storage.js';
import { unitsIn } from './unit-of-work.js';

const SAVEPOINTS = Symbol.for('context-decorators.savepoints.v1');

/** What work can queue for: a key, or the connection that a savepoint keeps to itself. */
export interface Resource {
  /** Names it in a message, as in `the lock "a"` or `a savepoint`. */
  readonly title: string;
  readonly key?: string | undefined;
  /** The locked call, unit of work or savepoint that has it, for as long as that waits for the work inside it. */
  readonly holder: object | undefined;
  /** A resource that must be free before this one can be. */
  readonly inner?: Resource | undefined;
}

/**
 * Waiting would close a cycle of holders in this process that wait for each other. The body didn't run.
 *
 * @example
 * const isDeadlock = (error: unknown) => error instanceof DeadlockError;
 */
export class DeadlockError extends Error {
  override readonly name = 'DeadlockError';
  readonly code = 'ERR_DEADLOCK';
  /** The key that the call needed. There is none for a keyless lock, or for a wait behind a savepoint. */
  key: string | undefined;
}

interface Savepoint {
  readonly isOpen: boolean;
}

/** For each holder, how many waits inside it are for each resource. */
const waits = shared('waits.v1', () => new WeakMap<object, Map<Resource, number>>());

/** In this scope, a wait counts as a wait of `savepoint`. */
export function withSavepoint(savepoint: Savepoint, scope: Scope | undefined): Scope {
  return withEntry(SAVEPOINTS, [...openSavepointsIn(scope), savepoint], scope);
}

function openSavepointsIn(scope: Scope | undefined): Savepoint[] {
  return ((lookUp(SAVEPOINTS, scope) ?? []) as Savepoint[]).filter(({ isOpen }) => isOpen);
}

/**
 * Records that `caller` and all that encloses `scope` wait for `resource`, or throws a `DeadlockError`. Gives the
 * function to call, once, when the wait is over.
 */
export function trackWait(
  resource: Resource,
  where: string,
  scope: Scope | undefined,
  caller?: object,
): () => void {
  const holders: object[] = [...lockOwnersIn(scope), ...unitsIn(scope), ...openSavepointsIn(scope)];
  if (caller) holders.push(caller);
  const count = (change: number): void => {
    for (const holder of holders) {
      const awaited = waits.get().get(holder) ?? new Map<Resource, number>();
      const total = (awaited.get(resource) ?? 0) + change;
      if (total > 0) waits.get().set(holder, awaited.set(resource, total));
      else awaited.delete(resource);
    }
  };
  count(1);
  const deadlock = deadlockThrough(resource, where);
  if (!deadlock) return () => count(-1);
  count(-1);
  throw deadlock;
}

export function deadlockThrough(start: Resource, where: string): DeadlockError | undefined {
  // A Map visits what is added while it is being iterated, which makes this a breadth-first search.
  const reachedFrom = new Map<Resource, Resource | undefined>([[start, undefined]]);
  for (const resource of reachedFrom.keys()) {
    const { holder, inner } = resource;
    const awaited = (holder && waits.peek()?.get(holder)?.keys()) ?? [];
    for (const next of inner ? [inner, ...awaited] : awaited) {
      if (next === start) return deadlockError(start, resource, reachedFrom, where);
      if (!reachedFrom.has(next)) reachedFrom.set(next, resource);
    }
  }
  return undefined;
}

function deadlockError(
  start: Resource,
  last: Resource,
  reachedFrom: Map<Resource, Resource | undefined>,
  where: string,
): DeadlockError {
  const titles: string[] = [];
  for (let next = start, each: Resource | undefined = last; each; next = each, each = reachedFrom.get(each)) {
    if (each.inner !== next) titles.unshift(each.title);
  }
  const error = new DeadlockError(
    `${where}: deadlock. This call needs ${titles.join(', whose holder waits for ')}, whose holder waits for ` +
      `this call. Take the keys together as one list, before any savepoint, or start work that isn't awaited ` +
      `with detached().`,
  );
  error.key = start.key;
  return error;
}
