/** What the locks tell diagnostics. A hold is a root grant: a call that re-enters a key acquires nothing. */
import { activity, type CallState, type LockState } from '../scope/activity.js';
import { DeadlockError } from '../scope/wait-graph.js';
import type { CallOwner } from './call-owner.js';
import { roughNow } from './clock.js';
import type { Grant, KeyLock, KeyQueue } from './key-lock.js';
import { keyOf } from './keys.js';

const REASONS: Record<string, 'busy' | 'timeout' | 'unavailable'> = {
  ERR_LOCK_BUSY: 'busy',
  ERR_LOCK_TIMEOUT: 'timeout',
  ERR_LOCK_UNAVAILABLE: 'unavailable',
};

export function reportAcquired(grant: Grant): void {
  const { lock, caller, loss } = grant;
  const { observer } = activity.get();
  const now = (grant.since = observer ? performance.now() : roughNow());
  const { waitingSince = now } = caller;
  if (caller.waitingSince !== undefined) caller.waitingSince = now;
  grant.origin = caller.origin;
  lock.holders?.add(grant);
  observer?.emit({ type: 'lock.acquired', ...about(grant), waitedMs: now - waitingSince }, grant.origin);
  if (loss?.check()) reportLost(grant);
  else loss?.onAbort(() => reportLost(grant));
}

export function reportReleased(grant: Grant): void {
  if (grant.since === undefined) return;
  grant.lock.holders?.delete(grant);
  activity
    .get()
    .observer?.emit({ type: 'lock.released', ...about(grant), heldMs: heldMs(grant) }, grant.origin);
}

export function reportLost(grant: Grant): void {
  activity.get().observer?.emit({ type: 'lock.lost', ...about(grant), heldMs: heldMs(grant) }, grant.origin);
}

export function reportRefused(caller: CallOwner, error: unknown): void {
  const { observer } = activity.get();
  if (!observer) return;
  const { grants, request, refusal, name: method, origin } = caller;
  const key = keyOf(request.keys[Math.max(0, grants.length - 1)]);
  const reason = refusal ? REASONS[refusal.code] : error instanceof DeadlockError ? 'deadlock' : 'aborted';
  const waitedMs = caller.waitingSince === undefined ? 0 : performance.now() - caller.waitingSince;
  observer.emit({ type: 'lock.refused', key, method, waitedMs, reason }, origin);
}

/** One state for each holder, of which the first has the waiters. A minimum shows only while it holds someone up. */
export function statesOf(
  lock: KeyLock,
  minimum: { caller: CallOwner; since: number } | undefined,
): LockState[] {
  const { queue, holders = queue.grant ? [queue.grant] : [] } = lock;
  const { key } = queue;
  const waiters = waitersIn(queue, holders);
  const states = [...holders].map((grant, index) => ({
    key,
    holder: stateOf(grant.caller, grant.since),
    grant,
    waiters: index === 0 ? waiters : [],
  }));
  if (states.length > 0 || queue.waiting === 0) return states;
  return [{ key, holder: minimum && stateOf(minimum.caller, minimum.since), waiters }];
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

function about({ queue, caller }: Grant): { key: string | undefined; method: string } {
  return { key: queue.key, method: caller.name };
}

function heldMs(grant: Grant): number {
  while (grant.parent) grant = grant.parent;
  return performance.now() - (grant.since as number);
}
