import { chain } from '../core/error-chain.js';
import { nameOf } from '../core/misuse.js';
import { notify } from '../core/notify.js';
import type { Call, Failure } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { isObject } from '../core/thenable.js';
import { currentObserver } from '../scope/activity.js';
import { Cancellation, currentCancellation } from '../scope/cancellation.js';
import { pointIfDeadline } from '../scope/deadline-stack.js';
import { lockOwnerIn, type LockOwner } from '../scope/lock-owner.js';
import { currentScope, type Scope } from '../scope/storage.js';
import type { UnitOfWork } from '../scope/unit-of-work.js';
import { DeadlockError } from '../scope/wait-graph.js';
import { withTimeLimit } from '../scope/wait.js';
import type { Refusal } from './errors.js';
import { nameRemoteHolder } from './holder-names.js';
import { lockOn } from './holds.js';
import { lossOf, type Grant, type KeyLock } from './key-lock.js';
import { lockName, type Subject } from './keys.js';
import type { LockOptions } from './options.js';
import { grantToTransactions, guardCommit, leaveAll, type Owner, type Problem } from './owner.js';
import type { LockProvider } from './provider.js';
import { reportRefused } from './report.js';
import { Waiter } from './waiter.js';

/** What a caller that has given up still spends on the provider, which may be what it gave up on. */
const PARTING_MS = 100;

const NO_GRANTS: Grant[] = [];

/** What a call asks for. */
export interface Request {
  readonly keys: readonly Subject[];
  readonly provider: LockProvider | undefined;
  /** With `permits`, it is a limit and not a lock. */
  readonly options: LockOptions<string> & { readonly permits?: number };
  readonly isReentrant: boolean;
}

/** One locked call, from its first key to its last release. */
export class CallOwner implements Owner, LockOwner {
  grants = NO_GRANTS;
  hasEnded = false;
  outer: CallOwner | undefined;
  /** Where the call was made. Dropped at the end, or a job that schedules itself would keep every earlier run. */
  scope: Scope | undefined;
  /** Aborted when a key is lost. Without a key that can be, there is none. */
  cancellation: Cancellation | undefined;
  /** The lock error that it was refused with. */
  refusal: Refusal | undefined;
  /** For diagnostics: where the call was made, dropped like `scope`, and since when it has wanted its next key. */
  origin = currentObserver()?.captureOrigin();
  waitingSince: number | undefined;
  /** The call, and each body that a runner inside it has started. */
  private users = 1;
  private grantsByLock: Map<KeyLock, Grant> | undefined;

  constructor(
    readonly request: Request,
    private readonly call: Call | undefined,
  ) {
    const scope = (this.scope = currentScope());
    const outer = (this.outer = scope && running(lockOwnerIn(scope) as CallOwner | undefined));
    // Unlinks those that have ended, which a job that schedules itself would pile up.
    if (outer) outer.outer = running(outer.outer);
    // Up front for a list, whose wait for one key must end if it loses another.
    if (request.provider && request.keys.length !== 1) this.cancellation = new Cancellation(this.enclosing);
  }

  get name(): string {
    return nameOf(this.call, 'lock');
  }

  get inWaitGraph(): object | undefined {
    return this.hasEnded ? undefined : this;
  }

  /** Not that of the current scope: a waiter gets its key in the scope of the holder before it. */
  private get enclosing(): Cancellation | undefined {
    return this.scope && currentCancellation(this.scope);
  }

  /** Takes the keys, in order, and gives no promise if they were free. If it fails, it holds none. */
  acquire(): Promise<void> | undefined {
    const cancellation = this.cancellation ?? this.enclosing;
    try {
      throwIfAborted(cancellation);
      const blocked = this.advance();
      if (blocked) return this.waitFrom(blocked, cancellation);
      // So that listeners hear of it before the body starts.
      if (this.origin) currentObserver()?.flush();
      return undefined;
    } catch (error) {
      return this.giveUp(error);
    }
  }

  /** Takes keys until it has them all. Gives the grant that must wait for its turn, if there is one. */
  advance(): Grant | undefined {
    const { keys, options } = this.request;
    for (let index = Math.max(0, this.grants.length - 1); index < keys.length; index++) {
      const grant = index < this.grants.length ? this.grants[index] : this.addGrant(keys[index]);
      const blocked = grant.lock.take(grant);
      if (blocked) return blocked;
    }
    // Under a key that is lost already, the body would run unprotected.
    throwIfAborted(this.cancellation);
    if (options.minHoldMs || options.maxHoldMs) {
      for (const grant of this.grants) grant.lock.limits.start(grant, options);
    }
    return undefined;
  }

  watch(loss: Cancellation): void {
    (this.cancellation ??= new Cancellation(this.enclosing)).follow(loss);
  }

  guardCommit(unit: UnitOfWork): Promise<unknown> | undefined {
    return guardCommit(this.grants, unit);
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
    const outcome = outcomeOf(failure, this.grants);
    return outcome && outcome !== failure ? Promise.reject(outcome.error) : undefined;
  }

  /** Reports what went wrong with a release that is no part of a call's outcome. */
  report(error: unknown, key: Subject): void {
    const { onReleaseError } = this.request.options;
    if (onReleaseError) notify('onReleaseError', onReleaseError, error, key as string);
    else console.error('Could not release %s:', lockName(key), error);
  }

  private addGrant(key: Subject): Grant {
    const lock = lockOn(key, this.request);
    const grant = lock.grantTo(this, this, this.scope && this.parentOn(lock));
    // A push would reserve room for many more, and nearly every call has one key.
    if (this.grants.length === 0) this.grants = [grant];
    else this.grants.push(grant);
    return grant;
  }

  /** The grant to nest in: that of the innermost locked call with the key, or of a transaction inside that. */
  private parentOn(lock: KeyLock): Grant | undefined {
    let parent: Grant | undefined;
    let outer = this.request.isReentrant ? running(this.outer) : undefined;
    while (outer && !(parent = outer.grantOn(lock))) outer = running(outer.outer);
    return this.request.options.permits ? parent : grantToTransactions(lock, this, parent);
  }

  private grantOn(lock: KeyLock): Grant | undefined {
    const { grants } = this;
    if (grants.length === 1) return grants[0].lock === lock ? grants[0] : undefined;
    return (this.grantsByLock ??= new Map(grants.map((grant) => [grant.lock, grant]))).get(lock);
  }

  private waitFrom(blocked: Grant, cancellation: Cancellation | undefined): Promise<void> {
    const waiter = new Waiter(this, blocked);
    this.waitingSince = waiter.since;
    const waiting = waiter.wait(cancellation);
    // Most waits have nothing that could end them early, and another promise is a fifth of their cost.
    if (!this.scope && !cancellation && waiter.limitMs === Infinity && this.request.keys.length === 1)
      return waiting;
    return waiting.catch((error: unknown) => (waiter.withdraw(), this.giveUp(error)));
  }

  private async giveUp(error: unknown): Promise<never> {
    const { refusal, request } = this;
    reportRefused(this, error);
    if (error === refusal || error instanceof DeadlockError) pointAtCaller(error);
    else pointIfDeadline(error);
    const naming = refusal && nameRemoteHolder(refusal, request);
    const releasing = this.release({ error });
    const parting = (releasing ?? naming) && Promise.allSettled([releasing, naming]).then(() => releasing);
    if (parting) await withTimeLimit(parting, PARTING_MS, () => error);
    throw error;
  }

  private end(failure: Failure | undefined, hasReturned: boolean): Promise<void> | undefined {
    const { grants, cancellation } = this;
    this.hasEnded = true;
    this.grants = NO_GRANTS;
    this.scope = this.origin = this.grantsByLock = undefined;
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
    const problems: Problem[] = [];
    await leaveAll(grants, problems);
    const outcome = hasReturned ? undefined : outcomeOf(failure, grants);
    if (outcome) throw problems.map(([error]) => error).reduce(chain, outcome.error);
    for (const [error, { lock }] of problems) this.report(error, lock.key);
  }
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

/** Work that outlives an owner is no longer inside it. */
function running(owner: CallOwner | undefined): CallOwner | undefined {
  while (owner?.hasEnded) owner = owner.outer;
  return owner;
}
