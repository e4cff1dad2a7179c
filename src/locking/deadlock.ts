/** Finds cycles of waits: a queue waits for its front hold, and that for every queue awaited inside its holder. */
import { DeadlockError } from './errors.js';
import { running, type Holder, type KeyQueue } from './holds.js';
import { lockName } from './keys.js';
import { UnitHolder } from './unit-holder.js';

/** Records that `caller`, and so everything around it, waits in `queue`. Gives the function that ends that. */
export function trackWait(caller: Holder, queue: KeyQueue, where: string): () => void {
  const holders: Holder[] = UnitHolder.allOf(caller.units);
  for (let holder = running(caller); holder; holder = running(holder.outer)) holders.push(holder);

  const count = (change: number): void => {
    for (const holder of holders) {
      const awaited = (holder.awaited ??= new Map<KeyQueue, number>());
      const waits = (awaited.get(queue) ?? 0) + change;
      if (waits > 0) awaited.set(queue, waits);
      else awaited.delete(queue);
    }
  };
  count(1);
  const deadlock = deadlockThrough(queue, where);
  if (!deadlock) return () => count(-1);
  count(-1);
  throw deadlock;
}

export function deadlockThrough(start: KeyQueue, where: string): DeadlockError | undefined {
  // A Map visits what is added while it is being iterated, which makes this a breadth-first search.
  const reachedFrom = new Map<KeyQueue, KeyQueue | undefined>([[start, undefined]]);
  for (const queue of reachedFrom.keys()) {
    for (const next of awaitedBy(queue)) {
      if (next === start) return deadlockError(queue, reachedFrom, where);
      if (!reachedFrom.has(next)) reachedFrom.set(next, queue);
    }
  }
  return undefined;
}

function awaitedBy({ front }: KeyQueue): Iterable<KeyQueue> {
  // A holder that has ended keeps the key only for the calls nested in it.
  if (front?.holder.hasEnded) return front.nested ? [front.nested] : [];
  return front?.holder.awaited?.keys() ?? [];
}

function deadlockError(
  last: KeyQueue,
  reachedFrom: Map<KeyQueue, KeyQueue | undefined>,
  where: string,
): DeadlockError {
  const names: string[] = [];
  for (let queue: KeyQueue | undefined = last; queue; queue = reachedFrom.get(queue)) {
    // The key of a holder that has ended is named with the call nested in it.
    if (queue.front?.holder.hasEnded === false) names.unshift(lockName(queue.front.key));
  }
  return new DeadlockError(
    `${where}: deadlock. This call needs ${names.join(', whose holder waits for ')}, whose holder waits for ` +
      `this call. Take the keys together as one list, or start work that isn't awaited with detached().`,
  );
}
