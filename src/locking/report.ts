/** What the locks tell diagnostics. A hold is a root grant: a call that re-enters a key acquires nothing. */
import { currentObserver, type Observer } from '../scope/activity.js';
import type { Cancellation } from '../scope/cancellation.js';
import { DeadlockError } from '../scope/wait-graph.js';
import type { CallOwner } from './call-owner.js';
import { now } from './clock.js';
import type { Grant } from './key-lock.js';
import { keyOf } from './keys.js';

const REASONS: Record<string, 'busy' | 'timeout' | 'unavailable'> = {
  ERR_LOCK_BUSY: 'busy',
  ERR_LOCK_TIMEOUT: 'timeout',
  ERR_LOCK_UNAVAILABLE: 'unavailable',
};

export function reportAcquired(grant: Grant): void {
  const observer = currentObserver();
  grant.since = now();
  grant.lock.holders?.add(grant);
  if (observer) emitAcquired(observer, grant, grant.since);
  if (grant.loss) watchForLoss(grant, grant.loss);
}

export function reportReleased(grant: Grant): void {
  grant.lock.holders?.delete(grant);
  const observer = currentObserver();
  if (observer && grant.isHeld) emitEnd(observer, 'lock.released', grant);
}

export function reportLost(grant: Grant): void {
  const observer = currentObserver();
  if (observer) emitEnd(observer, 'lock.lost', grant);
}

export function reportRefused(caller: CallOwner, error: unknown): void {
  const observer = currentObserver();
  if (!observer) return;
  const { grants, request, refusal, name: method, origin } = caller;
  const key = keyOf(request.keys[Math.max(0, grants.length - 1)]);
  const reason = refusal ? REASONS[refusal.code] : error instanceof DeadlockError ? 'deadlock' : 'aborted';
  const waitedMs = caller.waitingSince === undefined ? 0 : performance.now() - caller.waitingSince;
  observer.emit({ type: 'lock.refused', key, method, waitedMs, reason }, origin);
}

function emitAcquired(observer: Observer, grant: Grant, since: number): void {
  const { queue, caller } = grant;
  const waitedMs = since - (caller.waitingSince ?? since);
  // The wait for the next key of a list starts here.
  if (waitedMs > 0) caller.waitingSince = since;
  grant.origin = caller.origin;
  observer.emit({ type: 'lock.acquired', key: queue.key, method: caller.name, waitedMs }, grant.origin);
}

function emitEnd(observer: Observer, type: 'lock.released' | 'lock.lost', grant: Grant): void {
  let root = grant;
  while (root.parent) root = root.parent;
  const heldMs = performance.now() - (root.since as number);
  observer.emit({ type, key: grant.queue.key, method: grant.caller.name, heldMs }, root.origin);
}

function watchForLoss(grant: Grant, loss: Cancellation): void {
  if (loss.check()) reportLost(grant);
  else loss.onAbort(() => reportLost(grant));
}
