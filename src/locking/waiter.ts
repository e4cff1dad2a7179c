import type { Failure } from '../core/protocol.js';
import { NativePromise, READY } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import type { Place } from '../scope/queue.js';
import type { Holder, Resource } from '../scope/scope.js';
import { sharedState } from '../scope/shared.js';
import { findDeadlock, trackWait } from '../scope/wait-graph.js';
import { waitFor } from '../scope/wait.js';
import { busyError, timeoutError, unavailableError, type Refusal, type Wanted } from './errors.js';
import { maxWaitersOf, REMOTE_WAIT_MS } from './options.js';
import { giveTurn, lackOf, type Caller, type Grant, type Lock, type Waiter } from './primitive.js';

export interface WaitingCaller extends Caller {
  /** The lock error that it was refused with. */
  refusal: Refusal | undefined;
  /** Takes keys until it has them all. Returns the grant that must wait for its turn, if there is one. */
  advance(): Grant | undefined;
  /** Releases the keys that it has, and rejects with `error`. */
  giveUp(error: unknown): Promise<never>;
  /** Returns the holders that its wait for `lock` holds up, if there are any. */
  holdersWaitingFor(lock: Lock): Holder[] | undefined;
}

/** A call that has found a key taken. All its waits, for several keys or for a provider, share one time limit. */
export class Wait implements Waiter {
  previous: Place<Waiter> | undefined = undefined;
  next: Place<Waiter> | undefined = undefined;
  /** A `timeoutMs` of 0 doesn't count here: such a caller waits for no holder, but a provider needs time to answer. */
  readonly limitMs: number;
  /** What `weight` last returned, and so how many permits the queue has taken when it calls `serve`. */
  private asked = 0;
  private resolve: ((value?: Promise<never>) => void) | undefined = undefined;
  private reject: ((error: unknown) => void) | undefined = undefined;
  private tracked: { resource: Resource; holders: Holder[]; stop: () => void } | undefined = undefined;

  constructor(
    readonly caller: WaitingCaller,
    public grant: Grant,
    readonly since: number,
  ) {
    this.limitMs = caller.policy.options.timeoutMs || (caller.provider ? REMOTE_WAIT_MS : Infinity);
  }

  get waiter(): this {
    return this;
  }

  get weight(): number {
    return (this.asked = lackOf(this.grant, this.caller.policy.weight));
  }

  /** Fulfils once the caller has every key. It throws at once for a caller that may not wait. */
  start(cancellation: Cancellation | undefined): Promise<void> {
    this.enqueue(this.grant);
    if (cancellation || this.limitMs !== Infinity) return this.startBounded(cancellation);
    return new NativePromise((resolve) => (this.resolve = resolve));
  }

  serve(): void {
    const { caller, grant } = this;
    this.stopWaiting();
    giveTurn(grant, this.asked);
    try {
      const blocked = caller.advance();
      if (blocked) this.enqueue(blocked);
      else this.resolve?.();
    } catch (error) {
      this.fail(error);
    }
    // The other readers of its transaction have waited behind it.
    if (grant.nested) for (const { queue } of [...grant.nested.grants()]) queue.serve();
  }

  fail(error: unknown): void {
    this.withdraw();
    if (this.reject) this.reject(error);
    // Two ticks later, the caller's awaits lead to this promise, and the error can take its stack from them.
    else this.resolve?.(READY.then().then(() => this.caller.giveUp(error)));
  }

  failIfDeadlocked(): void {
    const { tracked, caller } = this;
    const deadlock = tracked && findDeadlock(tracked.resource, caller.name, tracked.holders);
    if (deadlock) this.fail(deadlock);
  }

  mayWaitBehind(waiting: number): boolean {
    const { options } = this.caller.policy;
    return waiting < maxWaitersOf(options) && options.timeoutMs !== 0;
  }

  busyError(waiting: number): Error {
    const maxWaiters = maxWaitersOf(this.caller.policy.options);
    const wanted = this.wanted();
    return (this.caller.refusal =
      waiting < maxWaiters ? timeoutError(wanted, 0) : busyError(wanted, maxWaiters));
  }

  unavailableError(failure: Failure | undefined): Error {
    return (this.caller.refusal = unavailableError(this.wanted(), failure));
  }

  private startBounded(cancellation: Cancellation | undefined): Promise<void> {
    const { caller, limitMs } = this;
    const begin = (resolve: () => void, reject: (error: unknown) => void): (() => void) => {
      this.resolve = resolve;
      this.reject = reject;
      return () => this.withdraw();
    };
    const timedOut = (): Error =>
      this.grant.lock.remote?.blame(this) ?? (caller.refusal = timeoutError(this.wanted(), limitMs));
    const waiting = waitFor<void>(begin, limitMs, timedOut, cancellation);
    // If a deadline has just passed, `waitFor` rejected without calling `begin`.
    if (!this.reject) this.withdraw();
    return waiting.catch((error: unknown) => caller.giveUp(error));
  }

  private enqueue(grant: Grant): void {
    const { lock, queue } = (this.grant = grant);
    throwIfShuttingDown();
    if (lock.remote) lock.remote.enqueue(this, () => this.join());
    else if (this.mayWaitBehind(queue.waiting)) this.join();
    else throw this.busyError(queue.waiting);
    lock.noteChange();
  }

  /** Joins the queue of its grant, or throws a `DeadlockError`. */
  private join(): void {
    const { caller, grant } = this;
    const { lock, queue } = grant;
    const isUpgrade = grant.weight > 0;
    const holders = caller.holdersWaitingFor(lock);
    if (holders) {
      const resource = isUpgrade ? otherReaders(grant) : queue;
      this.tracked = { resource, holders, stop: trackWait(resource, caller.name, caller.scope, holders) };
    }
    queue.add(this, isUpgrade);
    lock.allWaiting++;
  }

  private withdraw(): void {
    const { lock, queue } = this.grant;
    if (!queue.has(this)) return;
    this.stopWaiting();
    queue.remove(this);
    lock.noteChange();
  }

  private stopWaiting(): void {
    this.tracked?.stop();
    this.tracked = undefined;
    this.grant.lock.allWaiting--;
    this.grant.lock.remote?.forget(this);
  }

  private wanted(): Wanted {
    const { lock, queue } = this.grant;
    const holder = queue.newest?.state === 'held' ? queue.newest : lock.newest;
    return { where: this.caller.name, title: lock.title, key: lock.key, heldBy: holder?.caller.name };
  }
}

/** Returns what a reader waits for when it goes on to write. */
function otherReaders(grant: Grant): Resource {
  const { queue } = grant;
  return { title: queue.title, key: queue.key, partOf: queue, holders: () => queue.holders(grant) };
}

export function throwIfShuttingDown(): void {
  const { waitRefusal } = sharedState();
  if (waitRefusal) throw waitRefusal;
}
