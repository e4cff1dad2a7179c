/** Reads the state of the locks. It is here so that a bundle without diagnostics has none of it. */
import type { CallOwner } from '../locking/call-owner.js';
import { inProcessLocks } from '../locking/holds.js';
import type { Grant, KeyLock, KeyQueue } from '../locking/key-lock.js';
import { providerLocks } from '../locking/provider-lock.js';
import type { CallState } from '../scope/activity.js';

/** A key that is in use, or one holder of a key that has several permits. */
interface LockState {
  readonly key: string | undefined;
  /** There is none while the key is another process's, or on its way to or from one. */
  readonly holder?: CallState | undefined;
  /** The same object for as long as the holder's work has the key. */
  readonly grant?: object;
  readonly waiters: Iterable<CallState>;
}

export function* lockStates(): Generator<LockState> {
  for (const lock of inProcessLocks()) yield* statesOf(lock, false);
  for (const lock of providerLocks.get()) yield* statesOf(lock, lock.isUnanswered);
}

/** One state for each holder, of which the first has the waiters. A minimum shows only while it holds someone up. */
function statesOf(lock: KeyLock, isUnanswered: boolean): LockState[] {
  const { queue, minimum, holders = queue.grant ? [queue.grant] : [] } = lock;
  const { key } = queue;
  const waiters = waitersIn(queue, holders);
  const states = [...holders].map((grant, index) => ({
    key,
    holder: stateOf(grant.caller, grant.since),
    grant,
    waiters: index === 0 ? waiters : [],
  }));
  if (states.length > 0) return states;
  if (queue.waiting > 0) return [{ key, holder: minimum && stateOf(minimum.caller, minimum.since), waiters }];
  return isUnanswered ? [{ key, waiters }] : [];
}

/** Those for the key, and then those that wait for each other inside a holder or a waiting transaction. */
function* waitersIn(root: KeyQueue, holders: Iterable<Grant>): Generator<CallState> {
  const queues = new Set([root, ...Array.from(holders, ({ nested }) => nested)]);
  for (const queue of queues) {
    if (!queue) continue;
    queues.add(queue.grant?.nested);
    for (const { owner, grant, since } of queue.waiters()) {
      queues.add(grant.nested);
      yield stateOf(owner, since);
    }
  }
}

function stateOf({ name }: CallOwner, since = performance.now()): CallState {
  return { method: name, since };
}
