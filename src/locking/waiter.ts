import type { Failure } from '../core/protocol.js';
import { NativePromise } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import type { Place } from '../scope/queue.js';
import { deadlockThrough, trackWait } from '../scope/wait-graph.js';
import { waitFor, type StartWait } from '../scope/wait.js';
import type { CallOwner } from './call-owner.js';
import { now } from './clock.js';
import { refusalError, timeoutError, unavailableError, type Wanted } from './errors.js';
import type { Grant } from './key-lock.js';
import { mayWaitBehind, REMOTE_WAIT_MS } from './options.js';

/** A call that has found a key taken. All its waits, for several keys or for a provider, share one time limit. */
export class Waiter implements Place<Waiter> {
  readonly weight = 1;
  previous: Place<Waiter> | undefined;
  next: Place<Waiter> | undefined;
  readonly since = now();
  /** A caller that waits for no holder still needs time for a provider to answer. */
  readonly limitMs: number;
  private resolve: (() => void) | undefined;
  private reject: ((error: unknown) => void) | undefined;
  private stopTracking: (() => void) | undefined;

  /** @param grant The grant whose turn it waits for. */
  constructor(
    readonly owner: CallOwner,
    public grant: Grant,
  ) {
    const { options, provider } = owner.request;
    this.limitMs = options.timeoutMs || (provider ? REMOTE_WAIT_MS : Infinity);
  }

  get waiter(): this {
    return this;
  }

  /** Fulfils once the owner has every key. It throws at once for a caller that may not wait. */
  wait(cancellation: Cancellation | undefined): Promise<void> {
    this.grant.lock.enqueue(this);
    if (cancellation || this.limitMs !== Infinity) return this.waitWithin(cancellation);
    return new NativePromise((resolve, reject) => this.settleWith(resolve, reject));
  }

  mayWaitBehind(waiting: number): boolean {
    return mayWaitBehind(waiting, this.owner.request.options);
  }

  /** Joins the queue of its grant, or throws a `DeadlockError`. */
  join(): void {
    const { owner, grant } = this;
    // Nothing can be waiting for a caller that holds nothing and is inside nothing.
    if (owner.scope || owner.grants.length > 1) {
      this.stopTracking = trackWait(grant.queue, owner.name, owner.scope, owner);
    }
    grant.queue.add(this);
  }

  fail(error: unknown): void {
    this.withdraw();
    this.reject?.(error);
  }

  withdraw(): void {
    if (!this.grant.queue.remove(this)) return;
    this.stopTracking?.();
    this.grant.lock.noteLeft(this);
  }

  refusalBehind(waiting: number): Error {
    return (this.owner.refusal = refusalError(this.wanted(), this.owner.request.options, waiting));
  }

  timeout(): Error {
    return (this.owner.refusal = timeoutError(this.wanted(), this.limitMs));
  }

  unavailable(failure: Failure | undefined): Error {
    return (this.owner.refusal = unavailableError(this.wanted(), failure));
  }

  private waitWithin(cancellation: Cancellation | undefined): Promise<void> {
    const start: StartWait<void> = (resolve, reject) => {
      this.settleWith(resolve, reject);
      return () => this.withdraw();
    };
    return waitFor(start, this.limitMs, () => this.grant.lock.timeOut(this), cancellation);
  }

  private settleWith(resolve: () => void, reject: (error: unknown) => void): void {
    this.resolve = resolve;
    this.reject = reject;
  }

  private wanted(): Wanted {
    const { lock, queue } = this.grant;
    const heldBy = queue.grant?.isHeld ? queue.grant.caller.name : lock.heldBy;
    return { where: this.owner.name, title: queue.title, key: queue.key, heldBy };
  }

  serve(): void {
    const { owner, grant } = this;
    this.stopTracking?.();
    this.stopTracking = undefined;
    grant.lock.giveTurn(grant);
    try {
      // A transaction may be waiting for other keys in parallel, so getting this one can close a cycle too.
      const deadlock = grant.owner !== owner && deadlockThrough(grant.queue, owner.name);
      if (deadlock) {
        void grant.lock.passTurn(grant, owner);
        throw deadlock;
      }
      const blocked = owner.advance();
      if (blocked) (this.grant = blocked).lock.enqueue(this);
      else this.resolve?.();
    } catch (error) {
      this.fail(error);
    }
  }
}
