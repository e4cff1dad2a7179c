/** Gets one hold its turn, and the lease behind it. */
import { ignore } from '../core/thenable.js';
import { deadlockThrough, trackWait } from './deadlock.js';
import { Hold, type Holder, type KeyQueue } from './holds.js';
import { lockName } from './keys.js';
import type { Patience } from './patience.js';
import { Poller } from './poller.js';
import type { LockProvider } from './provider.js';
import { UnitHolder } from './unit-holder.js';

/** The call that wants a key. */
export interface Request {
  readonly holder: Holder;
  readonly provider: LockProvider | undefined;
  readonly isReentrant: boolean;
  readonly patience: Patience;
  /** Reports a failed release that is no part of a call's outcome. */
  reportReleaseError(error: unknown, hold: Hold): void;
}

/** Gives no promise if there is nothing to wait for. If it fails, the caller must still leave the hold. */
export function acquire(hold: Hold, request: Request): Promise<void> | undefined {
  const parent = parentFor(hold, request);
  const queue = hold.nestIn(parent);
  const isFree = queue.tryTake();
  if (isFree) hold.occupy(queue);
  // In the process and outside any transaction, the turn is all there is to it.
  if (!request.provider && request.holder.units.length === 0) {
    return isFree ? undefined : waitForTurn(hold, queue, request);
  }
  return isFree && parent?.turn ? hold.takeLease(parent.lease) : acquireInFull(hold, queue, request);
}

async function acquireInFull(hold: Hold, queue: KeyQueue, request: Request): Promise<void> {
  const { provider, patience } = request;
  const { parent, holder } = hold;
  const onReleaseError = (error: unknown): void => request.reportReleaseError(error, hold);
  if (!hold.turn) {
    await waitForTurn(hold, queue, request);
    // A transaction may be waiting for other keys in parallel, so getting this one can close a cycle too.
    const deadlock = holder.awaited?.size && deadlockThrough(queue, patience.where);
    if (deadlock) throw deadlock;
  }

  if (parent) {
    try {
      if (!parent.turn) await acquire(parent, request);
    } catch (error) {
      // The transaction's hold stays, without a turn, for its next call to try again.
      await Hold.leave(parent.vacate(), onReleaseError);
      throw error;
    }
    hold.takeLease(parent.lease);
  } else if (provider) {
    queue.poller ??= new Poller(provider, hold.key as string);
    hold.takeLease(await queue.poller.acquire(patience, onReleaseError));
  }
}

/** What holds the key around `hold`: the innermost transaction or locked call. A transaction always does. */
function parentFor({ holder: owner, table, key }: Hold, request: Request): Hold | undefined {
  // The owner is the caller, or a transaction that the caller is getting the key for.
  const caller = request.holder;
  const enclosing = request.isReentrant
    ? caller.outer?.findHold((hold) => hold.key === key && hold.table === table)
    : undefined;
  if (owner.units.length === 0) return enclosing;

  const transactions = UnitHolder.allOf(caller.units);
  for (const transaction of transactions) {
    const { unit } = transaction;
    if (!owner.units.includes(unit)) continue;
    if (enclosing?.holder.units.includes(unit)) break;
    const existing = transaction.holdOn(table, key);
    if (existing) return existing;
    // Under `propagation: 'new'`, the suspended transaction has no part in the work, so the lock isn't for it.
    const isSuspended = transactions.find((other) => other.unit.database === unit.database) !== transaction;
    if (isSuspended) continue;
    const added: Hold = transaction.addHold(table, key, (error) => request.reportReleaseError(error, added));
    return added;
  }
  return enclosing;
}

function waitForTurn(hold: Hold, queue: KeyQueue, { holder, patience }: Request): Promise<void> {
  if (!patience.mayWaitBehind(queue.waiting)) return refuse(hold, queue.waiting, patience);
  // Nothing can be waiting for a caller that holds nothing and is inside nothing.
  const mayDeadlock = holder.holds.length > 1 || holder.outer !== undefined || holder.units.length > 0;
  return patience.wait(
    (resolve) => {
      const stopTracking = mayDeadlock ? trackWait(holder, queue, patience.where) : ignore;
      const leaveQueue = queue.join(() => {
        stopTracking();
        hold.occupy(queue);
        resolve();
      });
      return () => {
        stopTracking();
        leaveQueue();
      };
    },
    () => pollerOf(hold)?.timedOut(patience) ?? patience.timeout(lockName(hold.key)),
  );
}

async function refuse(hold: Hold, waiting: number, patience: Patience): Promise<never> {
  await pollerOf(hold)?.confirmReachable(patience);
  throw patience.refusal(lockName(hold.key), waiting);
}

function pollerOf({ table, key }: Hold): Poller | undefined {
  return table.get(key)?.poller;
}
