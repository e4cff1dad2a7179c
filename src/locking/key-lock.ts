/**
 * The lock on one key.
 *
 * Its grants form a tree. The root has the turn in the lock's own queue. A call made inside an owner takes its
 * turn in the nested queue of that owner's grant instead, which is all there is to re-entrancy. A transaction is
 * an owner too: it has one grant for each key, and its calls nest in that.
 */
import type { Failure } from '../core/protocol.js';
import type { Origin } from '../scope/activity.js';
import type { Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import type { Resource } from '../scope/wait-graph.js';
import type { CallOwner } from './call-owner.js';
import { HoldLimits } from './hold-limits.js';
import { keyOf, lockName, type Subject } from './keys.js';
import type { HeldLease } from './lease.js';
import type { Owner } from './owner.js';
import { reportAcquired, reportLost, reportReleased } from './report.js';
import type { Table } from './table.js';
import { clash, SHAPE, type ReleasedQueue } from './versions.js';
import type { Waiter } from './waiter.js';

export class KeyQueue extends Queue<Waiter> implements Resource {
  /** The grant that has the turn. With several permits, the latest to get one. */
  grant: Grant | undefined;

  constructor(
    private readonly subject: Subject,
    permits: number,
  ) {
    super(permits);
  }

  get key(): string | undefined {
    return keyOf(this.subject);
  }

  get title(): string {
    return lockName(this.subject);
  }

  /** With several permits, a waiter needs no one holder to end, so a cycle through one proves nothing. */
  get holder(): object | undefined {
    return this.permits === 1 ? this.grant?.owner.inWaitGraph : undefined;
  }

  get inner(): KeyQueue | undefined {
    return this.permits === 1 ? this.grant?.nested : undefined;
  }
}

/** One owner's claim on a key. Only its lock changes it. */
export interface Grant {
  readonly lock: KeyLock;
  readonly owner: Owner;
  /** The call that asked for the key. It is the owner, unless that is a transaction. */
  readonly caller: CallOwner;
  readonly parent: Grant | undefined;
  /** Where it takes its turn: the lock's queue, or its parent's nested one. */
  readonly queue: KeyQueue;
  nested: KeyQueue | undefined;
  hasTurn: boolean;
  /** It has had its turn, and so has every grant above it. */
  isHeld: boolean;
  /** Its owner, and each grant nested in it. A nested call that outlives the owner keeps the key taken. */
  users: number;
  lease: HeldLease | undefined;
  /** Aborted with a `LockLostError`, for a grant that can be lost. */
  loss: Cancellation | undefined;
  /** For diagnostics: since when a root grant is held, and where its call was made. */
  since: number | undefined;
  origin: Origin | undefined;
}

/** Gets the error of a lease's release. */
export interface Reporter {
  report(error: unknown, key: Subject): void;
}

export function lossOf({ loss, lease }: Grant): Failure | undefined {
  return loss?.check() ?? lease?.loss.check();
}

export class KeyLock implements ReleasedQueue {
  readonly shape: number = SHAPE;
  readonly queue: KeyQueue;
  /** With several permits, the root grants that are held. */
  readonly holders: Set<Grant> | undefined;
  protected lease: HeldLease | undefined;
  /** The grants that have the turn in `queue` or may yet ask for it, and a minimum that is being waited out. */
  private roots = 0;
  private lazyLimits: HoldLimits | undefined;

  constructor(
    readonly key: Subject,
    private readonly table: Table,
    permits = 1,
  ) {
    this.queue = new KeyQueue(key, permits);
    this.holders = permits > 1 ? new Set() : undefined;
  }

  /** The call in this process that has the key. */
  get heldBy(): string | undefined {
    return (this.queue.grant ?? this.minimum)?.caller.name;
  }

  get minimum(): HoldLimits['minimum'] {
    return this.lazyLimits?.minimum;
  }

  get limits(): HoldLimits {
    return (this.lazyLimits ??= new HoldLimits());
  }

  /** A grant without a turn. Until a transaction has the key, its grant lasts only while its calls want it. */
  grantTo(owner: Owner, caller: CallOwner, parent: Grant | undefined): Grant {
    if (parent) parent.users++;
    else this.roots++;
    return {
      lock: this,
      owner,
      caller,
      parent,
      queue: parent ? (parent.nested ??= new KeyQueue(this.key, 1)) : this.queue,
      nested: undefined,
      hasTurn: false,
      isHeld: false,
      users: owner === caller ? 1 : 0,
      lease: undefined,
      loss: undefined,
      since: undefined,
      origin: undefined,
    };
  }

  /** Takes the turns that are free, from `grant` upwards. Gives the grant that must wait for its turn, if any. */
  take(grant: Grant): Grant | undefined {
    for (let each: Grant | undefined = grant; each && !each.isHeld; each = each.parent) {
      if (each.hasTurn) continue;
      if (!each.queue.tryTake()) return each;
      this.giveTurn(each);
    }
    if (!grant.isHeld) this.hold(grant);
    return undefined;
  }

  /** Has `waiter` wait for the turn of its grant, or throws its refusal. */
  enqueue(waiter: Waiter): void {
    const { waiting } = waiter.grant.queue;
    if (!waiter.mayWaitBehind(waiting)) throw waiter.refusalBehind(waiting);
    waiter.join();
    this.keepProcessForWaiters();
  }

  /** A waiter has left without its turn. */
  noteLeft(waiter: Waiter): void;
  noteLeft(): void {
    this.keepProcessForWaiters();
  }

  /** The error for a waiter whose time is up. */
  timeOut(waiter: Waiter): Error {
    return waiter.timeout();
  }

  giveTurn(grant: Grant): void {
    grant.hasTurn = true;
    grant.queue.grant = grant;
  }

  /** Takes one user off `grant`, and frees whatever then has none. The promise, of a lease's release, never rejects. */
  leave(grant: Grant, reporter: Reporter = grant.caller): Promise<void> | undefined {
    for (let each = grant; --each.users === 0; each = each.parent) {
      each.owner.forget?.(each);
      const releasing = this.passTurn(each, reporter);
      if (each.parent) continue;
      this.roots--;
      this.dropIfIdle();
      return releasing;
    }
    return undefined;
  }

  passTurn(grant: Grant, reporter: Reporter): Promise<void> | undefined {
    if (!grant.hasTurn) return undefined;
    grant.hasTurn = false;
    this.lazyLimits?.stop(grant);
    if (grant.queue.grant === grant) grant.queue.grant = undefined;
    if (!grant.parent) {
      reportReleased(grant);
      return this.lazyLimits ? this.handOnAfterMinimum(this.lazyLimits, reporter) : this.handOn(0, reporter);
    }
    grant.queue.release();
    return undefined;
  }

  /** Takes the key from a grant that is still in use, and aborts its users with `error`. */
  evict(grant: Grant, loss: Cancellation, error: Error): void {
    // They have nothing left to free, not even one that exits in a listener of the abort.
    grant.users = Infinity;
    if (!lossOf(grant)) reportLost(grant);
    loss.abort(error);
    // A waiter that has outlived the owner hears of no abort, and the call in front of it may be the stuck one.
    for (let queue = grant.nested; queue; queue = queue.grant?.nested)
      while (queue.first) queue.first.fail(error);
    grant.users = 1;
    void this.leave(grant);
    grant.users = Infinity;
  }

  // These three are for version 0.1.0 alone: see `ReleasedQueue`.

  get waiting(): 0 {
    return 0;
  }

  tryTake(): false {
    return false;
  }

  join(): never {
    throw clash(this.key);
  }

  /** The root grant is gone. `afterMs` is what a lease must still see to of a minimum. */
  protected handOn(afterMs: number, reporter: Reporter): Promise<void> | undefined;
  protected handOn(): undefined {
    this.queue.release();
  }

  /** A minimum keeps the process alive only while someone waits for its end. */
  protected keepProcessForWaiters(): void {
    this.lazyLimits?.timer?.[this.queue.waiting > 0 ? 'ref' : 'unref']?.();
  }

  protected dropIfIdle(): void {
    if (this.roots === 0) this.drop();
  }

  protected drop(): void {
    // Once only: the key may get a new lock.
    this.roots = -1;
    this.table.delete(this.key);
  }

  private hold(grant: Grant): void {
    const { parent, owner } = grant;
    if (parent && !parent.isHeld) this.hold(parent);
    grant.isHeld = true;
    grant.lease = parent ? parent.lease : this.lease;
    grant.loss = parent ? parent.loss : this.lease?.loss;
    if (owner !== grant.caller && !owner.hasEnded) grant.users++;
    if (!parent) reportAcquired(grant);
    if (grant.loss) owner.watch(grant.loss);
  }

  private handOnAfterMinimum(limits: HoldLimits, reporter: Reporter): Promise<void> | undefined {
    const { minimum, minimumLeftMs } = limits;
    if (!minimum || minimumLeftMs <= 0 || this.lease?.needsKeeping === false) {
      limits.minimum = limits.timer = undefined;
      return this.handOn(minimumLeftMs, reporter);
    }
    this.roots++;
    limits.timer = setTimeout(() => {
      this.roots--;
      void this.handOnAfterMinimum(limits, minimum.caller);
      this.dropIfIdle();
    }, minimumLeftMs);
    this.keepProcessForWaiters();
    return undefined;
  }
}
