import { chain } from '../core/error-chain.js';
import { nameOf } from '../core/misuse.js';
import { notify } from '../core/notify.js';
import type { Call, Failure } from '../core/protocol.js';
import { isObject } from '../core/thenable.js';
import { Cancellation, currentCancellation } from '../scope/cancellation.js';
import { lockOwnerIn, type LockOwner } from '../scope/lock-owner.js';
import { currentScope, type Scope } from '../scope/storage.js';
import { isSuspended, unitsIn, type UnitOfWork } from '../scope/unit-of-work.js';
import { deadlockThrough, trackWait } from '../scope/wait-graph.js';
import { waitFor, withTimeLimit } from '../scope/wait.js';
import { refusalError, timeoutError, unavailableError } from './errors.js';
import { lockOn } from './holds.js';
import { lossOf, type Grant, type KeyLock, type KeyQueue } from './key-lock.js';
import { lockName, type Subject } from './keys.js';
import { mayWaitBehind, REMOTE_WAIT_MS, type LockOptions } from './options.js';
import { leaveAll, TransactionOwner, type Owner } from './owner.js';
import type { LockProvider } from './provider.js';

/** What a caller that has given up still spends on the provider, which may be what it gave up on. */
const PARTING_MS = 100;

/** What a call asks for. */
export interface Request {
  readonly keys: readonly Subject[];
  readonly provider: LockProvider | undefined;
  readonly options: LockOptions<string>;
  readonly isReentrant: boolean;
}

/** One locked call, from its first wait to its last release. */
export class CallOwner implements Owner, LockOwner {
  grants: Grant[] = [];
  hasEnded = false;
  outer: CallOwner | undefined;
  /** Where the call was made. Dropped at the end, or a job that schedules itself would keep every earlier run. */
  scope: Scope | undefined = currentScope();
  /** Aborted when a key is lost. Without a key that can be, there is none. */
  cancellation: Cancellation | undefined;
  /** The lock error that it was refused with. */
  refusal: Error | undefined;
  /** The call, and each body that a runner inside it has started. */
  private users = 1;
  private grantsByLock: Map<KeyLock, Grant> | undefined;
  private wait: { resolve(): void; reject(error: unknown): void; readonly since: number } | undefined;
  private leaveQueue: (() => void) | undefined;
  private stopTracking: (() => void) | undefined;

  constructor(
    private readonly request: Request,
    private readonly call: Call | undefined,
  ) {
    this.outer = ownerIn(this.scope);
    // Unlinks those that have ended, which a job that schedules itself would pile up.
    if (this.outer) this.outer.outer = running(this.outer.outer);
    if (request.provider) this.cancellation = new Cancellation(currentCancellation(this.scope));
  }

  get name(): string {
    return nameOf(this.call, 'lock');
  }

  get inWaitGraph(): object | undefined {
    return this.hasEnded ? undefined : this;
  }

  /** Takes the keys, in order, and gives no promise if they were free. If it fails, it holds none. */
  acquire(): Promise<void> | undefined {
    const cancellation = this.cancellation ?? (this.scope && currentCancellation(this.scope));
    try {
      throwIfAborted(cancellation);
      if (this.advance()) return undefined;
    } catch (error) {
      return this.giveUp(error);
    }
    const start = (resolve: () => void, reject: (error: unknown) => void): (() => void) => {
      this.wait = { resolve, reject, since: performance.now() };
      return () => this.withdraw();
    };
    const waiting = waitFor<void>(start, this.limitMs, () => this.wanted.timeOut(this), cancellation);
    return waiting.catch((error: unknown) => this.giveUp(error));
  }

  /** Goes on until it has every key, and gives true, or has joined a queue. */
  private advance(): boolean {
    const { grants, request } = this;
    for (let grant = grants.at(-1); ;) {
      if (!grant || grant.isHeld) {
        if (grants.length === request.keys.length) break;
        const lock = lockOn(request.keys[grants.length], request.provider);
        grants.push((grant = lock.grantTo(this, this, this.scope && this.parentOn(lock))));
      }
      const blocked = grant.lock.take(grant);
      if (!blocked) continue;
      this.leaveQueue = grant.lock.join(blocked, this);
      return false;
    }
    // Under a key that is lost already, the body would run unprotected.
    throwIfAborted(this.cancellation);
    return true;
  }

  /** The grant to nest in: that of the innermost transaction or locked call with the key. A transaction gets one. */
  private parentOn(lock: KeyLock): Grant | undefined {
    let parent: Grant | undefined;
    let caller = this.request.isReentrant ? running(this.outer) : undefined;
    while (caller && !(parent = caller.grantOn(lock))) caller = running(caller.outer);

    const aroundCaller = unitsIn(caller?.scope);
    const lacking: UnitOfWork[] = [];
    for (const unit of unitsIn(this.scope)
      .filter(({ isOpen }) => isOpen)
      .reverse()) {
      if (aroundCaller.includes(unit)) break;
      const existing = TransactionOwner.peek(unit)?.grants.get(lock);
      if (existing) {
        parent = existing;
        break;
      }
      if (!isSuspended(unit, this.scope)) lacking.unshift(unit);
    }
    for (const unit of lacking) {
      const transaction = TransactionOwner.of(unit);
      transaction.grants.set(lock, (parent = lock.grantTo(transaction, this, parent)));
    }
    return parent;
  }

  private grantOn(lock: KeyLock): Grant | undefined {
    const { grants } = this;
    if (grants.length === 1) return grants[0].lock === lock ? grants[0] : undefined;
    return (this.grantsByLock ??= new Map(grants.map((grant) => [grant.lock, grant]))).get(lock);
  }

  // While it waits, its lock calls these.

  /** A caller that waits for no holder still needs time for a provider to answer. */
  get limitMs(): number {
    const { options, provider } = this.request;
    return options.timeoutMs || (provider ? REMOTE_WAIT_MS : Infinity);
  }

  get waitedMs(): number {
    return this.wait ? performance.now() - this.wait.since : 0;
  }

  mayWaitBehind(waiting: number): boolean {
    return mayWaitBehind(waiting, this.request.options);
  }

  trackWait(queue: KeyQueue): void {
    // Nothing can be waiting for a caller that holds nothing and is inside nothing.
    if (this.scope || this.grants.length > 1)
      this.stopTracking = trackWait(queue, this.name, this.scope, this);
  }

  resume(grant: Grant): void {
    this.leaveQueue = undefined;
    this.stopWaiting();
    try {
      // A transaction may be waiting for other keys in parallel, so getting this one can close a cycle too.
      const deadlock = grant.owner !== this && deadlockThrough(grant.queue, this.name);
      if (deadlock) {
        grant.lock.passTurn(grant)?.catch((error: unknown) => this.report(error, grant.lock.key));
        throw deadlock;
      }
      if (!this.advance()) return;
      this.wait?.resolve();
      this.wait = undefined;
    } catch (error) {
      this.fail(error);
    }
  }

  fail(error: unknown): void {
    this.wait?.reject(error);
    this.withdraw();
  }

  refusalBehind(waiting: number): Error {
    return (this.refusal = refusalError(this.name, lockName(this.wanted.key), this.request.options, waiting));
  }

  timeout(): Error {
    return (this.refusal = timeoutError(this.name, lockName(this.wanted.key), this.limitMs));
  }

  unavailable(failure: Failure | undefined): Error {
    return (this.refusal = unavailableError(this.name, this.wanted.key as string, failure));
  }

  private get wanted(): KeyLock {
    return this.grants[this.grants.length - 1].lock;
  }

  private withdraw(): void {
    this.wait = undefined;
    this.stopWaiting();
  }

  private stopWaiting(): void {
    const { stopTracking, leaveQueue } = this;
    this.stopTracking = this.leaveQueue = undefined;
    stopTracking?.();
    leaveQueue?.();
  }

  private async giveUp(error: unknown): Promise<never> {
    this.withdraw();
    const releasing = this.release({ error });
    if (releasing) await withTimeLimit(releasing, PARTING_MS, () => error);
    throw error;
  }

  // While it holds its keys.

  watch(loss: Cancellation): void {
    (this.cancellation ??= new Cancellation(currentCancellation(this.scope))).follow(loss);
  }

  retain(): () => void {
    let isRetained = !this.hasEnded;
    if (isRetained) this.users++;
    return () => {
      if (!isRetained) return;
      isRetained = false;
      if (--this.users === 0) void this.end(undefined, true);
    };
  }

  /** Ends the call. The keys stay taken while a body retains it, but a loss so far fails the call all the same. */
  release(failure: Failure | undefined): Promise<void> | undefined {
    if (--this.users === 0) return this.end(failure, false);
    const lost = this.grants.map(lossOf).find(Boolean);
    return lost && Promise.reject(outcomeOf(failure, lost)?.error);
  }

  /** Reports what went wrong with a release that is no part of a call's outcome. */
  report(error: unknown, key: Subject): void {
    const { onReleaseError } = this.request.options;
    if (onReleaseError) notify('onReleaseError', onReleaseError, error, key as string);
    else console.error('Could not release %s:', lockName(key), error);
  }

  private end(failure: Failure | undefined, hasReturned: boolean): Promise<void> | undefined {
    const { grants, cancellation } = this;
    this.hasEnded = true;
    this.grants = [];
    this.scope = this.grantsByLock = undefined;
    if (cancellation) {
      cancellation.end();
      return this.leaveAndConclude(grants, failure, hasReturned);
    }
    for (const grant of grants) void grant.lock.leave(grant);
    return undefined;
  }

  private async leaveAndConclude(
    grants: Grant[],
    failure: Failure | undefined,
    hasReturned: boolean,
  ): Promise<void> {
    const problems = await leaveAll(grants);
    const outcome = hasReturned ? undefined : outcomeOf(failure, grants.map(lossOf).find(Boolean));
    if (outcome) throw problems.map(([error]) => error).reduce(chain, outcome.error);
    for (const [error, { lock }] of problems) this.report(error, lock.key);
  }
}

/** The body's error wins over a loss, unless it merely reports the abort, as Node's `AbortError` does. */
function outcomeOf(failure: Failure | undefined, lost: Failure | undefined): Failure | undefined {
  if (!failure || !lost) return failure ?? lost;
  const { error } = failure;
  const isEcho = isObject(error) && error.name === 'AbortError' && error.cause === lost.error;
  return isEcho ? lost : { error: chain(error, lost.error) };
}

function throwIfAborted(cancellation: Cancellation | undefined): void {
  const aborted = cancellation?.check();
  if (aborted) throw aborted.error;
}

/** Work that outlives an owner is no longer inside it. */
export function running(owner: CallOwner | undefined): CallOwner | undefined {
  while (owner?.hasEnded) owner = owner.outer;
  return owner;
}

export function ownerIn(scope: Scope | undefined): CallOwner | undefined {
  return running(lockOwnerIn(scope) as CallOwner | undefined);
}
