/**
 * The lock on one key.
 *
 * Its grants form a tree. The root has the turn in the lock's own queue. A call made inside an owner takes its
 * turn in the nested queue of that owner's grant instead, which is all there is to re-entrancy. A transaction is
 * an owner too: it has one grant for each key, and its calls nest in that.
 */
import type { Failure } from '../core/protocol.js';
import type { Cancellation } from '../scope/cancellation.js';
import { Queue } from '../scope/queue.js';
import type { Resource } from '../scope/wait-graph.js';
import type { CallOwner } from './call-owner.js';
import type { Table } from './holds.js';
import { lockName, type Subject } from './keys.js';
import type { HeldLease } from './lease.js';
import type { Owner } from './owner.js';

export class KeyQueue extends Queue<CallOwner> implements Resource {
  /** The grant that has the turn. */
  grant: Grant | undefined;

  constructor(private readonly subject: Subject) {
    super();
  }

  get title(): string {
    return lockName(this.subject);
  }

  get holder(): object | undefined {
    return this.grant?.owner.inWaitGraph;
  }

  get inner(): KeyQueue | undefined {
    return this.grant?.nested;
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
}

export function lossOf({ loss, lease }: Grant): Failure | undefined {
  return loss?.check() ?? lease?.loss.check();
}

export class KeyLock {
  readonly queue: KeyQueue;
  protected lease: HeldLease | undefined;
  /** The grants that have the turn in `queue`, or may yet ask for it. */
  private roots = 0;

  constructor(
    readonly key: Subject,
    private readonly table: Table,
  ) {
    this.queue = new KeyQueue(key);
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
      queue: parent ? (parent.nested ??= new KeyQueue(this.key)) : this.queue,
      nested: undefined,
      hasTurn: false,
      isHeld: false,
      users: owner === caller ? 1 : 0,
      lease: undefined,
      loss: undefined,
    };
  }

  /** Takes the turns that are free, from `grant` upwards. Gives the grant that must wait for its turn, if any. */
  take(grant: Grant): Grant | undefined {
    for (let each: Grant | undefined = grant; each && !each.isHeld; each = each.parent) {
      if (each.hasTurn) continue;
      if (!each.queue.tryTake()) return each;
      giveTurn(each);
    }
    this.hold(grant);
    return undefined;
  }

  /** Has `caller` wait for the turn of `grant`, or throws its refusal. Gives the function that leaves the queue. */
  join(grant: Grant, caller: CallOwner): () => void {
    const { queue } = grant;
    this.admit(caller, queue);
    caller.trackWait(queue);
    return queue.join(() => caller.resume(giveTurn(grant)), 1, caller);
  }

  /** Fails a waiter whose time is up. */
  timeOut(caller: CallOwner): Error {
    return caller.timeout();
  }

  /** Takes one user off `grant`, and frees whatever then has none. The promise is that of a lease's release. */
  leave(grant: Grant): Promise<void> | undefined {
    for (let each: Grant | undefined = grant; each && --each.users === 0; each = each.parent) {
      each.owner.forget?.(each);
      if (!each.parent) this.roots--;
      const releasing = this.passTurn(each);
      if (each.parent) continue;
      this.dropIfIdle();
      return releasing;
    }
    return undefined;
  }

  passTurn(grant: Grant): Promise<void> | undefined {
    if (!grant.hasTurn) return undefined;
    grant.hasTurn = false;
    grant.queue.grant = undefined;
    return grant.parent ? void grant.queue.release() : this.free(grant.caller);
  }

  protected admit(caller: CallOwner, { waiting }: KeyQueue): void {
    if (!caller.mayWaitBehind(waiting)) throw caller.refusalBehind(waiting);
  }

  /** The root grant, for which `caller` had asked, is gone. */
  protected free(caller: CallOwner): Promise<void> | undefined;
  protected free(): undefined {
    this.queue.release();
  }

  protected dropIfIdle(): void {
    if (this.roots !== 0) return;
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
    if (grant.loss) owner.watch(grant.loss);
  }
}

function giveTurn(grant: Grant): Grant {
  grant.hasTurn = true;
  return (grant.queue.grant = grant);
}
