/**
 * Finds deadlocks among the locks and savepoints of this process. A *resource* is what work can queue for. A *holder*
 * is a locked call, transaction or savepoint. A resource waits for all its holders, and a holder for every resource
 * that some work inside it waits for.
 *
 * The body of a lock that isn't re-entrant may start jobs that it doesn't await, so its waits prove less. They count
 * only in a cycle in which some holder is a transaction or is inside one, since there locks last longer than code shows.
 */
import { scopeWith, type Holder, type LockedCall, type Resource, type Scope } from './scope.js';
import { sharedState } from './shared.js';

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

declare module './shared.js' {
  interface SharedState {
    /** Maps a holder to the resources that it waits for, and a resource to the holders that wait for it, with counts. */
    waits?: WeakMap<object, Map<object, number>>;
  }
}

function edgesOf(node: object): Map<object, number> | undefined {
  return sharedState().waits?.get(node);
}

function countEdge(from: object, to: object, change: number): void {
  const edges = edgesOf(from) ?? new Map<object, number>();
  const count = (edges.get(to) ?? 0) + change;
  if (count > 0) (sharedState().waits ??= new WeakMap()).set(from, edges.set(to, count));
  else edges.delete(to);
}

/** In the returned scope, a wait counts as a wait of `savepoint`. */
export function withSavepoint(savepoint: { readonly isOpen: boolean }, scope: Scope): Scope {
  let outer = scope.savepoints;
  while (outer && !outer.savepoint.isOpen) outer = outer.outer;
  return scopeWith('savepoints', { savepoint, outer }, scope);
}

/** Returns the holders that wait for the work in `scope`. */
export function holdersAround({ lockedCall, units, savepoints }: Scope): Holder[] {
  const holders: Holder[] = [...units];
  for (let call = lockedCall; call; call = call.outer)
    if (call.hasScope && !call.hasEnded) holders.push(call);
  for (let each = savepoints; each; each = each.outer) holders.push(each.savepoint);
  return holders;
}

/** Records that `holders` wait for `resource`, or throws a `DeadlockError`. Returns the function that ends the wait. */
export function trackWait(
  resource: Resource,
  where: string,
  scope: Scope,
  holders = holdersAround(scope),
): () => void {
  const deadlock = findDeadlock(resource, where, holders);
  if (deadlock) throw deadlock;
  const count = (change: number): void => {
    for (const holder of holders) {
      countEdge(holder, resource, change);
      countEdge(resource.partOf ?? resource, holder, change);
    }
  };
  count(1);
  return () => count(-1);
}

/** Whether the waits that are recorded lead from `resource` back to it. */
export function isOnCycle(resource: Resource): boolean {
  const waiting = edgesOf(resource);
  return Boolean(waiting?.size && pathTo(waiting, resource));
}

/** Returns an error if `start` waits for one of `holders`, so that they must not wait for it. */
export function findDeadlock(start: Resource, where: string, holders: Holder[]): DeadlockError | undefined {
  const targets = new Set(holders);
  let path = pathTo(targets, start, searchBackwards(holders, start));
  if (path?.every(({ holder }) => isOutsideTransactions(holder)))
    path = pathTo(targets, start, undefined, isCertain);
  if (!path) return undefined;
  const titles = path.map(({ resource }) => resource.title);
  const error = new DeadlockError(
    `${where}: deadlock. This call needs ${titles.join(', whose holder waits for ')}, whose holder waits for ` +
      `this call. Take the keys together as one list, before any savepoint, or start work that isn't awaited ` +
      `with detached().`,
  );
  return Object.assign(error, { key: start.key });
}

function isOutsideTransactions(holder: Partial<LockedCall>): boolean {
  return holder.scope?.units.length === 0;
}

/** Whether `holder` is sure to await its waits. One with no scope yet can be waiting only for its own keys. */
function isCertain(holder: Partial<LockedCall>): boolean {
  return !isOutsideTransactions(holder) || holder.isReentrant === true || !holder.hasScope;
}

interface WaitEdge {
  readonly resource: Resource;
  readonly holder: object;
}

/**
 * Returns the shortest path from `start` to one of `targets`. `backwards` takes a step for each step here, and ends
 * the search if it runs out first. So a new wait costs only the smaller of the two sides that it joins.
 */
function pathTo(
  targets: { has(holder: object): boolean },
  start: Resource,
  backwards?: Iterator<void>,
  counts?: (holder: object) => boolean,
): WaitEdge[] | undefined {
  const seen = new Set<object>();
  // A Map visits what is added while it is being iterated, which makes this a breadth-first search.
  const reachedBy = new Map<Resource, WaitEdge | undefined>([[start, undefined]]);
  for (const resource of reachedBy.keys()) {
    for (const holder of resource.holders?.() ?? [resource.holder]) {
      if (backwards?.next().done) return undefined;
      if (!holder || seen.has(holder) || counts?.(holder) === false) continue;
      const step = { resource, holder };
      if (targets.has(holder)) {
        const path = [];
        for (let each: WaitEdge | undefined = step; each; each = reachedBy.get(each.resource))
          path.push(each);
        return path.reverse();
      }
      seen.add(holder);
      for (const next of (edgesOf(holder)?.keys() ?? []) as Iterable<Resource>) {
        if (backwards?.next().done) return undefined;
        if (!reachedBy.has(next)) reachedBy.set(next, step);
      }
    }
  }
  return undefined;
}

/** Yields once for each node that waits for `holders`, at any distance. It ends only if `start` can't be one of them. */
function* searchBackwards(holders: Holder[], start: Resource): Generator<void> {
  const reached = new Set<object>(holders);
  // A savepoint doesn't tell what it holds, so a search that starts or arrives at one rules nothing out.
  let mayReach = !start.holders;
  for (const holder of reached as Set<Holder>) {
    const locks = 'resources' in holder ? holder : 'database' in holder ? holder.locks : undefined;
    mayReach ||= !locks && !('database' in holder);
    for (const resource of locks?.resources() ?? []) {
      mayReach ||= resource === (start.partOf ?? start);
      yield;
      for (const waiting of edgesOf(resource)?.keys() ?? []) yield void reached.add(waiting);
    }
  }
  while (mayReach) yield;
}
