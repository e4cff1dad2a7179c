import { chain } from '../core/error-chain.js';
import { nameOf } from '../core/misuse.js';
import { notify } from '../core/notify.js';
import type { Call, Failure } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { isObject } from '../core/thenable.js';
import { Cancellation, currentCancellation, pointIfDeadline } from '../scope/cancellation.js';
import {
  EMPTY_SCOPE,
  type Holder,
  type LockedCall,
  type Resource,
  type Scope,
  type UnitOfWork,
} from '../scope/scope.js';
import { sharedState, type Observer, type Origin } from '../scope/shared.js';
import { currentScope } from '../scope/storage.js';
import { noteAbortOutcome } from '../scope/unit-of-work.js';
import { DeadlockError, holdersAround } from '../scope/wait-graph.js';
import { withTimeLimit } from '../scope/wait.js';
import type { Refusal } from './errors.js';
import { startHoldLimits } from './hold-limits.js';
import { nameRemoteHolder } from './holder-names.js';
import { grantToTransactions, guardCommit, keepIfUsedMeanwhile, leaveAll } from './kept-locks.js';
import { keyOf, lockName, type Subject } from './keys.js';
import { Grant, leave, locksBehind, lossOf, take, type Lock, type LockPolicy } from './primitive.js';
import type { LockProvider } from './provider.js';
import { throwIfShuttingDown, Wait, type WaitingCaller } from './waiter.js';

/** How long a caller that has given up still waits for the provider, which may be what it gave up on. */
const GIVE_UP_MS = 100;

const NO_GRANTS: Grant[] = [];

const REASONS: Record<string, 'busy' | 'timeout' | 'unavailable'> = {
  ERR_LOCK_BUSY: 'busy',
  ERR_LOCK_TIMEOUT: 'timeout',
  ERR_LOCK_UNAVAILABLE: 'unavailable',
};

/** What a call asks for. */
export interface LockRequest {
  readonly policy: LockPolicy;
  readonly keys: readonly Subject[];
  readonly provider: LockProvider | undefined;
  /** The body has no scope of its own, as on an exit stack, so all work of the transaction counts as the body's. */
  readonly isUnscoped: boolean;
  noteEntered(hold: Hold): void;
}

/** One locked call, from its first key to its last release. */
export class Hold implements WaitingCaller, LockedCall {
  grants = NO_GRANTS;
  hasEnded = false;
  hasScope = false;
  outer: Hold | undefined;
  /** Where the call was made. `end` drops it. Otherwise a job that schedules itself would keep every earlier run. */
  scope: Scope;
  /** Aborted when a key is lost. There is none if no key of this call can be lost. */
  cancellation: Cancellation | undefined = undefined;
  refusal: Refusal | undefined = undefined;
  readonly policy: LockPolicy;
  /** The call's async context, if its diagnostic events may arise in another. */
  private origin: Origin | undefined = undefined;
  /** When it began to wait for its current key. */
  private waitingSince: number | undefined = undefined;
  /** Counts the call, and each body that a runner inside it has started. At 0 the keys are released. */
  private users = 1;
  private grantsByLock: Map<Lock, Grant> | undefined = undefined;

  constructor(
    private readonly request: LockRequest,
    private readonly call: Call | undefined,
    readonly callOrList: object | undefined,
  ) {
    this.policy = request.policy;
    this.scope = currentScope();
    this.outer = running(this.scope.lockedCall as Hold | undefined);
  }

  get name(): string {
    return nameOf(this.call, this.policy.isStandalone ? 'hold' : 'lock');
  }

  get provider(): LockProvider | undefined {
    return this.request.provider;
  }

  get isReentrant(): boolean {
    return this.policy.isReentrant;
  }

  /** Takes the keys, in order, and returns no promise if they were free. If it fails, it holds none. */
  acquire(): Promise<void> | undefined {
    const { keys, provider } = this.request;
    const observer = this.observer();
    // A list needs its cancellation from the start, since its wait for one key must end if it loses another.
    if (provider && keys.length !== 1) this.cancellation = new Cancellation(currentCancellation(this.scope));
    const cancellation = this.cancellation ?? currentCancellation(this.scope);
    try {
      throwIfAborted(cancellation);
      const blocked = observer ? this.advanceObserved(observer) : this.advance();
      return blocked && this.waitFor(blocked, cancellation);
    } catch (error) {
      return this.giveUp(error);
    }
  }

  advance(): Grant | undefined {
    const { keys } = this.request;
    let blocked = this.grants.length > 0 ? take(this.grants[this.grants.length - 1]) : undefined;
    while (!blocked && this.grants.length < keys.length)
      blocked = take(this.addGrant(keys[this.grants.length]));
    if (blocked) return blocked;
    // Under a key that is lost already, the body would run unprotected.
    throwIfAborted(this.cancellation);
    if (this.waitingSince !== undefined) throwIfShuttingDown();
    const { options } = this.policy;
    if (options.minHoldMs || options.maxHoldMs) startHoldLimits(this.grants, options);
    this.request.noteEntered(this);
    return undefined;
  }

  async giveUp(error: unknown): Promise<never> {
    const { refusal, grants, provider, waitingSince } = this;
    this.observer()?.emit(
      {
        type: 'lock.refused',
        key: keyOf(this.request.keys[Math.max(0, grants.length - 1)]),
        method: this.name,
        waitedMs: waitingSince === undefined ? 0 : performance.now() - waitingSince,
        reason: refusal ? REASONS[refusal.code] : error instanceof DeadlockError ? 'deadlock' : 'aborted',
      },
      this.origin,
    );
    // If the error is the loss of a key that this call took itself, no body has run under that key.
    if (grants.some(({ root }) => root.caller === this && lossOf(root)?.error === error))
      noteAbortOutcome(error, true);
    if (error === refusal || error instanceof DeadlockError) pointAtCaller(error);
    else pointIfDeadline(error);
    // Nobody sees the error of a skipped call.
    const isSeen = this.policy.options.ifBusy !== 'skip';
    const naming =
      refusal && provider && isSeen ? nameRemoteHolder(refusal, provider, this.policy.share) : undefined;
    const releasing = this.release({ error });
    const finishing = (releasing ?? naming) && Promise.allSettled([releasing, naming]).then(() => releasing);
    if (finishing) await withTimeLimit(finishing, GIVE_UP_MS, () => error);
    throw error;
  }

  /** Ends the call. The keys stay taken while a body retains it, but a loss so far fails the call all the same. */
  release(failure: Failure | undefined): Promise<void> | undefined {
    if (--this.users === 0) return this.end(failure, false);
    const outcome = outcomeOf(failure, this.grants);
    return outcome && outcome !== failure ? Promise.reject(outcome.error) : undefined;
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

  holderOf(): object | undefined {
    return this.hasEnded ? undefined : this;
  }

  resources(): Iterable<Resource> {
    return locksBehind(this.grants);
  }

  holdersWaitingFor(lock: Lock): Holder[] | undefined {
    const { lockedCall, units } = this.scope;
    if (!lockedCall && units.length === 0 && this.grants.length === 1) return undefined;
    const holders = new Set([this, ...holdersAround(this.scope)]);
    // A body that asks again for a lock that isn't re-entrant is most likely queueing a job that it won't await.
    for (let outer = this.outer; outer; outer = outer.outer) {
      if (!outer.isReentrant && outer.grantOn(lock)) holders.delete(outer);
    }
    return [...holders];
  }

  encloses({ lockedCall }: Scope): boolean {
    while (lockedCall && lockedCall !== this) lockedCall = lockedCall.outer;
    return !this.hasEnded && (lockedCall !== undefined || this.request.isUnscoped);
  }

  noteHeld({ loss }: Grant): void {
    if (loss) this.watch(loss);
  }

  /** It uses the call's own scope, not the current one: a waiter gets its key in the scope of the previous holder. */
  watch(loss: Cancellation): void {
    (this.cancellation ??= new Cancellation(currentCancellation(this.scope))).follow(loss);
  }

  guardCommit(unit: UnitOfWork): Promise<unknown> | undefined {
    return guardCommit(this.grants, unit);
  }

  reportAcquired({ lock }: Grant, since: number): Origin | undefined {
    const waitedMs = since - (this.waitingSince ?? since);
    // The wait for the next key of a list starts here.
    if (waitedMs > 0) this.waitingSince = since;
    sharedState().observer?.emit(
      { type: 'lock.acquired', key: lock.key, method: this.name, waitedMs },
      this.origin,
    );
    return this.origin;
  }

  reportRelease(error: unknown, key: Subject): void {
    const { onReleaseError } = this.policy.options;
    if (onReleaseError) notify('onReleaseError', onReleaseError, error, key as string);
    else console.error('Could not release %s:', lockName(key), error);
  }

  grantOn(lock: Lock): Grant | undefined {
    const { grants } = this;
    if (grants.length === 1) return grants[0].lock === lock ? grants[0] : undefined;
    return (this.grantsByLock ??= new Map(grants.map((grant) => [grant.lock, grant]))).get(lock);
  }

  private observer(): Observer | undefined {
    return this.policy.isStandalone ? undefined : sharedState().observer;
  }

  // What a free lock doesn't need has a method of its own, so that the optimiser can inline the rest.

  private advanceObserved(observer: Observer): Grant | undefined {
    if (this.provider ?? this.policy.options.maxHoldMs) this.origin = observer.captureOrigin();
    return observer.flushAfter(() => this.advance());
  }

  private waitFor(blocked: Grant, cancellation: Cancellation | undefined): Promise<void> {
    this.origin ??= this.observer()?.captureOrigin();
    this.waitingSince = this.policy.isStandalone ? 0 : performance.now();
    return new Wait(this, blocked, this.waitingSince).start(cancellation);
  }

  private addGrant(key: Subject): Grant {
    const lock = this.policy.lockOn(key, this);
    const grant = new Grant(lock, this, this, this.scope === EMPTY_SCOPE ? undefined : this.parentOn(lock));
    // A push would reserve room for many more, and nearly every call has one key.
    if (this.grants === NO_GRANTS) this.grants = [grant];
    else this.grants.push(grant);
    return grant;
  }

  /** Returns the grant of the innermost locked call with the key, or that of a transaction inside that call. */
  private parentOn(lock: Lock): Grant | undefined {
    let parent: Grant | undefined;
    for (let outer = this.outer; this.isReentrant && outer && !parent; outer = outer.outer) {
      if (outer.isReentrant) parent = outer.grantOn(lock);
    }
    return this.scope.units.length > 0 && lock.excludes ? grantToTransactions(lock, this, parent) : parent;
  }

  private end(failure: Failure | undefined, hasCallReturned: boolean): Promise<void> | undefined {
    const { grants } = this;
    if (!this.hasScope && this.scope.units.length > 0) grants.forEach(keepIfUsedMeanwhile);
    this.hasEnded = true;
    this.grants = NO_GRANTS;
    this.scope = EMPTY_SCOPE;
    this.origin = this.grantsByLock = undefined;
    // Unlink the calls further out that have ended. Otherwise jobs that start each other would form an endless chain.
    if (this.outer) this.outer.outer = running(this.outer.outer);
    if (this.cancellation) return this.leaveAndConclude(grants, failure, hasCallReturned);
    const observer = this.observer();
    return observer ? this.leaveObserved(grants, observer) : leaveEach(grants);
  }

  private leaveObserved(grants: Grant[], observer: Observer): undefined {
    // A key that outlasts its call is released from some other async context.
    for (const { root } of grants) {
      if (root.details && root.caller === this && (root.owner !== this || root.users > 1)) {
        root.details.origin ??= observer.captureOrigin();
      }
    }
    return observer.flushAfter(() => leaveEach(grants));
  }

  private async leaveAndConclude(
    grants: Grant[],
    failure: Failure | undefined,
    hasCallReturned: boolean,
  ): Promise<void> {
    this.cancellation?.end();
    const problems = await leaveAll(grants);
    const outcome = hasCallReturned ? undefined : outcomeOf(failure, grants);
    if (outcome) throw problems.map(([error]) => error).reduce(chain, outcome.error);
    for (const [error, { lock }] of problems) this.reportRelease(error, lock.subject);
  }
}

function leaveEach(grants: readonly Grant[]): undefined {
  for (let index = 0; index < grants.length; index++) void leave(grants[index]);
}

/** The body's error wins over a loss, unless it merely reports the abort, as Node's `AbortError` does. */
function outcomeOf(failure: Failure | undefined, grants: readonly Grant[]): Failure | undefined {
  if (!grants.some(lossOf)) return failure;
  const losses = grants.flatMap((grant) => lossOf(grant) ?? []).map(({ error }) => error);
  const own = failure ? failure.error : losses[0];
  const error = isObject(own) && own.name === 'AbortError' && losses.includes(own.cause) ? own.cause : own;
  return { error: losses.includes(error) ? pointAtCaller(error) : chain(error, losses[0]) };
}

function throwIfAborted(cancellation: Cancellation | undefined): void {
  const aborted = cancellation?.check();
  if (aborted) throw aborted.error;
}

/** Returns `hold`, or the nearest one around it, that hasn't ended. Work that outlives a call is outside it. */
function running(hold: Hold | undefined): Hold | undefined {
  while (hold?.hasEnded) hold = hold.outer;
  return hold;
}
