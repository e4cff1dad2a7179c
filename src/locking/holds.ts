/**
 * Who holds which key.
 *
 * The holds on one key form a tree. Its root has the turn in the key's own queue, and the lease if there is a
 * provider. A call made inside a holder takes its turn in that hold's nested queue instead, which is all there is
 * to re-entrancy. A transaction is a holder too: it has one hold for each key, and its calls nest in that.
 */
import type { Cancellation } from '../scope/cancellation.js';
import { lockOwnerIn } from '../scope/lock-owner.js';
import { shared } from '../scope/shared.js';
import type { Scope } from '../scope/storage.js';
import type { UnitOfWork } from '../scope/unit-of-work.js';
import type { Subject } from './keys.js';
import type { Poller } from './poller.js';
import type { HeldLease, LockProvider } from './provider.js';
import { Queue } from '../scope/queue.js';

export class KeyQueue extends Queue {
  /** The hold that has the turn. */
  front: Hold | undefined;
  poller: Poller | undefined;
}

/** The queues of the keys that are in use. An idle key has no entry. */
export type Table = Map<Subject, KeyQueue>;

const tables = shared('lock-tables.v1', () => ({
  inProcess: new Map() as Table,
  byProvider: new WeakMap<LockProvider, Table>(),
}));

export function tableOf(provider: LockProvider | undefined): Table {
  const { inProcess, byProvider } = tables.get();
  if (!provider) return inProcess;
  const table = byProvider.get(provider) ?? (new Map() as Table);
  byProvider.set(provider, table);
  return table;
}

/** A locked call, or a transaction that locks pass to. */
export class Holder {
  readonly holds: Hold[] = [];
  hasEnded = false;
  retainers = 0;
  onUnretained: (() => void) | undefined;
  /** How many calls inside it wait in each queue. */
  awaited: Map<KeyQueue, number> | undefined;

  /**
   * @param outer The locked call around this one.
   * @param units The transactions around it, outermost first.
   * @param cancellation Aborted when one of its leases is lost.
   */
  constructor(
    public outer: Holder | undefined,
    readonly units: readonly UnitOfWork[],
    readonly cancellation: Cancellation | undefined,
  ) {
    // Unlinks those that have ended, which a job that schedules itself would pile up.
    if (outer) outer.outer = running(outer.outer);
  }

  retain(): () => void {
    this.retainers++;
    return () => {
      if (--this.retainers === 0) this.onUnretained?.();
    };
  }

  /** The innermost hold that matches, of this holder or a running one around it. */
  findHold(matches: (hold: Hold) => boolean): Hold | undefined {
    for (let holder = running(this); holder; holder = running(holder.outer)) {
      const hold = holder.holds.find(matches);
      if (hold) return hold;
    }
    return undefined;
  }
}

/** Work that outlives a holder is no longer inside it. */
export function running(holder: Holder | undefined): Holder | undefined {
  while (holder?.hasEnded) holder = holder.outer;
  return holder;
}

export function holderIn(scope: Scope | undefined): Holder | undefined {
  return running(lockOwnerIn(scope) as Holder | undefined);
}

export class Hold {
  /** The queue in which it has the turn. */
  turn: KeyQueue | undefined;
  /** The hold whose nested queue that is. */
  parent: Hold | undefined;
  nested: KeyQueue | undefined;
  /** The root's lease. */
  lease: HeldLease | undefined;
  /** Its holder, and each hold nested in it. A nested call that outlives the holder keeps the key taken. */
  private users = 1;

  constructor(
    readonly holder: Holder,
    readonly table: Table,
    readonly key: Subject,
  ) {}

  /** Gives the queue to take a turn in. */
  nestIn(parent: Hold | undefined): KeyQueue {
    this.parent = parent;
    if (parent) {
      parent.users++;
      return (parent.nested ??= new KeyQueue());
    }
    let queue = this.table.get(this.key);
    if (!queue) this.table.set(this.key, (queue = new KeyQueue()));
    return queue;
  }

  occupy(queue: KeyQueue): void {
    this.turn = queue;
    queue.front = this;
  }

  takeLease(lease: HeldLease | undefined): undefined {
    this.lease = lease;
    if (lease) this.holder.cancellation?.follow(lease.loss);
  }

  /** Undoes `nestIn` and `occupy`, and gives the parent, which now has one user too many. */
  vacate(): Hold | undefined {
    const { turn, parent } = this;
    this.turn = this.parent = undefined;
    if (turn) {
      turn.front = undefined;
      turn.release();
      if (!parent && turn.available > 0) this.table.delete(this.key);
    }
    return parent;
  }

  /** Takes one user off `hold`, and frees whatever then has none. The promise, for a lease, never rejects. */
  static leave(hold: Hold | undefined, onReleaseError: (error: unknown) => void): Promise<void> | undefined {
    for (; hold && --hold.users === 0; hold = hold.vacate()) {
      if (hold.lease && !hold.parent) return hold.releaseLease(hold.lease, onReleaseError);
    }
    return undefined;
  }

  /** The lease goes first, or the next in the queue would find the key busy. */
  private async releaseLease(lease: HeldLease, onReleaseError: (error: unknown) => void): Promise<void> {
    try {
      const releasing = lease.release();
      this.turn?.poller?.watch(releasing);
      await releasing;
    } catch (error) {
      onReleaseError(error);
    }
    this.vacate();
  }
}
