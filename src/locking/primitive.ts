/**
 * The one lock behind `@locked`, `lock`, `@limited`, `Mutex`, `Semaphore` and `ReadWriteLock`.
 *
 * A *lock* is a first-come queue of permits whose holders are known. A *grant* is one owner's place in it, and an
 * *owner* is a locked call or a transaction. A grant *has its turn* while it holds permits: a reader takes one of very
 * many, and a writer takes them all.
 *
 * Grants form trees. A *root* takes its turn in the lock itself. A call that is made inside an owner takes its turn in
 * the *nested* lock of that owner's grant, which is all there is to re-entrancy. A transaction has one grant for each
 * lock, and its calls nest in that. If it *keeps* the grant, the lock stays taken until the transaction has ended.
 *
 * A call takes its turns from its own grant upwards, and is *held* once it has them all. Until a transaction's grant is
 * held, the first of its calls takes the whole nested lock, so that the transaction waits in one place only. With a
 * provider, a root needs a lease from the lock's `remote` as well as its permits.
 */
import type { Failure } from '../core/protocol.js';
import type { Cancellation } from '../scope/cancellation.js';
import { Queue, type Place } from '../scope/queue.js';
import type { Resource, Scope, UnitOfWork } from '../scope/scope.js';
import { sharedState, type Origin } from '../scope/shared.js';
import { noteAbortOutcome } from '../scope/unit-of-work.js';
import { lostError, writeWhileReadingError } from './errors.js';
import { keyOf, lockName, type Subject } from './keys.js';
import type { LockOptions } from './options.js';
import type { LockProvider, Share } from './provider.js';

/** The permits of a lock that has readers and writers. It is the largest small integer of V8. */
export const ALL = 2 ** 30 - 1;

export interface LockOwner {
  /** Set if the owner is a transaction. */
  readonly unit?: UnitOfWork;
  /** Returns this owner's node in the wait graph, if `grant` lasts until the owner's work has ended. */
  holderOf(grant: Grant): object | undefined;
  noteHeld(grant: Grant): void;
  noteGone?(grant: Grant): void;
  /** Aborts its work when `loss` aborts. */
  watch(loss: Cancellation): void;
}

/** How the calls of one decorator or manager take their locks. */
export interface LockPolicy {
  readonly options: LockOptions<string>;
  readonly weight: number;
  /** What a provider is asked for, unless that is the whole key. */
  readonly share: Share | undefined;
  readonly isReentrant: boolean;
  /** When a transaction around the call keeps the lock: always, or only if the body uses the transaction. */
  readonly keeping: 'once held' | 'if used';
  /** It is a `Mutex`, `Semaphore` or `ReadWriteLock`. Those have no key, and diagnostics don't list them. */
  readonly isStandalone: boolean;
  /** It is a `@leader`, which may hold or wait for as long as the process runs. */
  readonly isStandby: boolean;
  lockOn(key: Subject, caller: Caller): Lock;
}

/** A locked call. It owns one grant for each of its keys, and also asks for the grants of its transactions. */
export interface Caller extends LockOwner {
  /** `Class.method`. */
  readonly name: string;
  readonly policy: LockPolicy;
  readonly scope: Scope;
  readonly provider: LockProvider | undefined;
  /** Whether the work in `scope` counts as part of its body. */
  encloses(scope: Scope): boolean;
  /** Tells diagnostics that it has got the root `grant`. Returns the async context for the root's later events. */
  reportAcquired(grant: Grant, since: number): Origin | undefined;
  /** Reports the error of a release that is no part of any call's outcome. */
  reportRelease(error: unknown, key: Subject): void;
}

export type ReleaseReporter = Pick<Caller, 'reportRelease'>;

/** A caller that waits for the turn of `grant`. */
export interface Waiter extends Place<Waiter> {
  readonly caller: Caller;
  readonly grant: Grant;
  readonly since: number;
  readonly limitMs: number;
  mayWaitBehind(waiting: number): boolean;
  busyError(waiting: number): Error;
  unavailableError(failure: Failure | undefined): Error;
  fail(error: unknown): void;
  failIfDeadlocked(): void;
}

/** The half of a lock that deals with its provider. */
export interface Remote {
  /** Whether a lease has arrived that may go to a root of this weight. */
  offers(weight: number): boolean;
  /** Lends the lease on offer to `root`, and sets its `loss`. */
  lend(root: Grant): Loan;
  /** Asks for a lease if the first waiter lacks only that. */
  proceed(): void;
  /** Whether a release, or a request that may still bring a lease, is in flight. That can outlast every call. */
  readonly isUnanswered: boolean;
  enqueue(waiter: Waiter, join: () => void): void;
  /** The waiter has been served, or is about to leave. */
  forget(waiter: Waiter): void;
  /** Returns the error for a waiter whose time is up, if the provider is to blame. */
  blame(waiter: Waiter): Error | undefined;
}

/** A browser's timer is a number. */
type Timer = Partial<Record<'ref' | 'unref', () => unknown>>;
const ref = (timer: Timer): unknown => timer.ref?.();
const unref = (timer: Timer): unknown => timer.unref?.();

export class Lock extends Queue<Waiter> implements Resource {
  /** The newest of the grants that have their turn. They are linked by `older`. */
  newest: Grant | undefined = undefined;
  remote: Remote | undefined = undefined;
  /** Counts its own waiters, and those of the locks that are nested in it. */
  allWaiting = 0;
  /** The timers of `minHoldMs`. They keep the process alive only while someone waits. */
  timers: Set<Timer> | undefined = undefined;
  /** Counts its roots, timers and provider requests. At 0 the lock leaves its table. */
  private users = 0;

  constructor(
    readonly subject: Subject,
    permits: number,
    /** The table that lists it while it is in use. A standalone lock has none. */
    readonly table?: { delete(subject: Subject): unknown },
  ) {
    super(permits);
  }

  get key(): string | undefined {
    return keyOf(this.subject);
  }

  get title(): string {
    return lockName(this.subject);
  }

  /** Whether a waiter needs all the holders to leave. A limit of several needs any one, so a cycle proves nothing. */
  get excludes(): boolean {
    return this.permits === 1 || this.permits === ALL;
  }

  /** Yields the grants that have their turn here or in a nested lock. It skips `except` and those nested in that. */
  *grants(except?: Grant): Generator<Grant> {
    const locks: Lock[] = [this];
    for (const lock of locks) {
      for (let grant = lock.newest; grant; grant = grant.older) {
        if (grant === except) continue;
        yield grant;
        if (grant.nested) locks.push(grant.nested);
      }
    }
  }

  *holders(except?: Grant): Generator<object | undefined> {
    if (this.excludes) for (const grant of this.grants(except)) yield grant.owner.holderOf(grant);
  }

  addUser(): void {
    this.users++;
  }

  removeUser(): void {
    if (--this.users === 0) this.table?.delete(this.subject);
  }

  override serve(): void {
    super.serve();
    this.noteChange();
  }

  noteChange(): void {
    this.remote?.proceed();
    this.timers?.forEach(this.waiting > 0 ? ref : unref);
  }

  protected override mayServe({ weight }: Place<Waiter>): boolean {
    return weight <= this.available && this.remote?.offers(weight) !== false;
  }
}

export class Grant {
  readonly root: Grant;
  /** Where it takes its turn: `lock`, or the nested lock of `parent`. */
  readonly queue: Lock;
  nested: Lock | undefined = undefined;
  /** An evicted grant has lost its turn to `maxHoldMs`, while its owner runs on. */
  state: 'waiting' | 'held' | 'evicted' = 'waiting';
  /** The permits of `queue` that it has. */
  weight = 0;
  /** Counts its call, or its transaction once that keeps it, and each grant nested in it. At 0 it is removed. */
  users: number;
  /** For a transaction's grant: whether it lasts until that ends, will once it is held, or only if it is used. */
  keeping: 'kept' | LockPolicy['keeping'] | undefined = undefined;
  older: Grant | undefined = undefined;
  newer: Grant | undefined = undefined;
  /** Aborted with a `LockLostError`, if it can be lost. */
  loss: Cancellation | undefined = undefined;
  /** Only a root has these, from when it is held. The root of a standalone lock has none. */
  details: RootDetails | undefined = undefined;
  /** The clocks of `minHoldMs` and `maxHoldMs`. When the turn is over, `end` returns whether the minimum prolongs it. */
  limits: { end(): boolean } | undefined = undefined;
  /** When a transaction last let go of its nested lock. */
  committedAt: number | undefined = undefined;

  /** @param caller The call that asked for it. It is the owner, unless that is a transaction. */
  constructor(
    readonly lock: Lock,
    readonly owner: LockOwner,
    public caller: Caller,
    readonly parent: Grant | undefined,
  ) {
    this.users = owner === caller ? 1 : 0;
    this.root = parent?.root ?? this;
    this.queue = parent ? (parent.nested ??= new Lock(lock.subject, lock.excludes ? lock.permits : 1)) : lock;
    if (parent) parent.users++;
    else lock.addUser();
  }
}

export interface RootDetails {
  since: number;
  /** Where its events are delivered. */
  origin: Origin | undefined;
  loan: Loan | undefined;
  /** The transactions under it that are committing. */
  commits?: Set<UnitOfWork>;
  /** A transaction under it has got as far as its COMMIT. */
  mayHaveCommitted?: boolean;
}

/** A root's use of a lease. Its promises never reject. */
export interface Loan {
  readonly token: bigint | undefined;
  /** Asks the server whether the lease still holds. Unless it says so, the lease is lost. */
  confirm(): Promise<unknown>;
  /** Has the server keep the key for `ms` after the end of the loan. Returns false if this process must do that. */
  extendBy(ms: number): boolean;
  end(reporter: ReleaseReporter): Promise<void> | undefined;
}

/** Takes the turns that are free, from `grant` upwards. Returns the grant that must wait for its turn, if any. */
export function take(grant: Grant): Grant | undefined {
  const { weight } = grant.caller.policy;
  if (grant.parent) refuseWriteWhileReading(grant);
  for (let each: Grant | undefined = grant; each; each = transactionAbove(each)) {
    const { queue } = each;
    const lacking = lackOf(each, weight);
    if (lacking <= 0) continue;
    // A reader that goes on to write has a weight already. It passes the waiters, since they all wait for it.
    if (queue.remote || lacking > queue.available || (queue.waiting > 0 && each.weight === 0)) return each;
    queue.available -= lacking;
    giveTurn(each, lacking);
  }
  if (grant.state === 'waiting') markHeld(grant, grant.caller);
  return undefined;
}

/** A transaction that reads may go on to write, unless it has a lease, which no server can upgrade. A call may not. */
function refuseWriteWhileReading({ parent, lock, caller }: Grant): void {
  for (let each = parent; each && each.state !== 'evicted'; each = each.owner.unit && each.parent) {
    const mayGrow = each.state === 'waiting' || (each.owner.unit && !each.queue.remote);
    if (each.weight < caller.policy.weight && !mayGrow)
      throw writeWhileReadingError(caller.name, lock.subject);
  }
}

/** Returns the parent of `grant`, if that is a transaction's. A call's grant has all the turns that it will get. */
export function transactionAbove({ parent }: Grant): Grant | undefined {
  return parent?.owner.unit && parent.state !== 'evicted' ? parent : undefined;
}

/** Returns how many more permits `grant` needs for a caller of this `weight`. */
export function lackOf(grant: Grant, weight: number): number {
  return (grant.parent?.state === 'waiting' ? grant.queue.permits : weight) - grant.weight;
}

/** Adds permits that have been taken from its queue to `grant`. */
export function giveTurn(grant: Grant, weight: number): void {
  const { queue } = grant;
  if (grant.weight === 0) {
    grant.older = queue.newest;
    if (queue.newest) queue.newest.newer = grant;
    queue.newest = grant;
  }
  grant.weight += weight;
}

function markHeld(grant: Grant, caller: Caller): void {
  const { parent, lock, queue } = grant;
  if (parent?.state === 'waiting') markHeld(parent, caller);
  grant.state = 'held';
  grant.caller = caller;
  if (parent) grant.loss = parent.loss;
  else if (lock.table) {
    const since = performance.now();
    grant.details = { since, origin: caller.reportAcquired(grant, since), loan: undefined };
    grant.details.loan = lock.remote?.lend(grant);
  }
  grant.owner.noteHeld(grant);
  // It may have taken a whole nested lock while it waited. Its waiter serves those behind it, once it has resumed.
  queue.available += grant.weight - caller.policy.weight;
  grant.weight = caller.policy.weight;
}

/** Takes one user off `grant`, and frees whatever then has none. The promise, of a lease's release, never rejects. */
export function leave(grant: Grant, reporter: ReleaseReporter = grant.caller): Promise<void> | undefined {
  return grant.state !== 'evicted' && --grant.users === 0 ? remove(grant, reporter) : undefined;
}

/** Takes the turn from a grant that is still in use, and aborts its users. */
export function evict(grant: Grant, when: string): void {
  grant.state = 'evicted';
  const error = lose(grant, when);
  // Fail the nested waiters too. One that has outlived the owner gets no abort, and may be behind the stuck call.
  for (const { nested } of [grant, ...(grant.nested?.grants() ?? [])]) {
    while (nested?.first) nested.first.fail(error);
  }
  void remove(grant, grant.caller);
}

/** It uses a loop, since a method that calls itself may nest grants deeper than the stack allows. */
function remove(grant: Grant, reporter: ReleaseReporter): Promise<void> | undefined {
  let releasing: Promise<void> | undefined;
  for (let each = grant; ; each = each.parent) {
    each.owner.noteGone?.(each);
    releasing = endTurn(each, reporter) ?? releasing;
    if (!each.parent) each.lock.removeUser();
    if (!each.parent || each.parent.state === 'evicted' || --each.parent.users > 0) return releasing;
  }
}

function endTurn(grant: Grant, reporter: ReleaseReporter): Promise<void> | undefined {
  if (grant.weight === 0) return undefined;
  if (grant.details && sharedState().observer) reportEnd('lock.released', grant);
  if (grant.state === 'held') grant.state = 'waiting';
  return grant.limits?.end() ? undefined : handOn(grant, reporter);
}

/** Passes the permits of `grant` to the next waiters, and its lease back to the provider. */
export function handOn(grant: Grant, reporter: ReleaseReporter): Promise<void> | undefined {
  const { queue, weight, older, newer } = grant;
  if (newer) newer.older = older;
  else queue.newest = older;
  if (older) older.newer = newer;
  grant.older = grant.newer = undefined;
  grant.weight = 0;
  // A transaction that doesn't keep the lock must not pass it from one of its calls to the next, out of turn.
  const above = transactionAbove(grant);
  const releasing =
    above?.keeping === 'if used' && !queue.newest
      ? endTurn(above, reporter)
      : grant.details?.loan?.end(reporter);
  queue.available += weight;
  if (queue.waiting > 0) queue.serve();
  return releasing;
}

/** Aborts the users of `grant` with a `LockLostError`, unless it is lost already, and returns that error. */
export function lose(grant: Grant, when: string, options?: { cause: unknown }): unknown {
  const lost = grant.loss?.check();
  if (lost) return lost.error;
  const error = lostError(grant.lock.subject, when, options);
  if (grant.root.details?.mayHaveCommitted) noteAbortOutcome(error, false);
  reportEnd('lock.lost', grant);
  grant.loss?.abort(error);
  return error;
}

export function lossOf({ loss, root }: Grant): Failure | undefined {
  return loss?.check() ?? root.loss?.check();
}

/** Yields the locks that must stay taken for as long as `grants` are in use. */
export function* locksBehind(grants: Iterable<Grant>): Generator<Lock> {
  for (const grant of grants) {
    for (let each: Grant | undefined = grant; each?.weight; each = each.parent) yield each.queue;
  }
}

function reportEnd(type: 'lock.released' | 'lock.lost', { root: { details }, lock, caller }: Grant): void {
  const { observer } = sharedState();
  if (!observer || !details) return;
  const heldMs = performance.now() - details.since;
  observer.emit({ type, key: lock.key, method: caller.name, heldMs }, details.origin);
}
