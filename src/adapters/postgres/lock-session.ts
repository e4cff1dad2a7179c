import type { Pool } from 'pg';
import { ignore } from '../../core/thenable.js';
import { BaseLease } from '../../locking/provider.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import { SilenceError } from '../databases/lock-servers.js';
import { LockConnection, type TimeLimits } from './lock-connection.js';
import type { LockTarget } from './lock-format.js';
import * as format from './lock-format.js';

/** A try for a permit offers this many slots, and then this many times as many, until it has tried them all. */
const SLOTS_AT_FIRST = 8;

/** A lease, or a turn. Its members are own properties, so a provider that wraps this one can copy it as `{ ...lease }`. */
export class AdvisoryLease extends BaseLease {
  private static readonly ownSignal = {
    enumerable: true,
    get(this: AdvisoryLease): AbortSignal {
      return this.loss.signal;
    },
  };

  /** @param token A turn has none. */
  constructor(
    readonly token: bigint | undefined,
    public release: () => Promise<void>,
    readonly confirm: () => Promise<void>,
  ) {
    super();
    Object.defineProperty(this, 'signal', AdvisoryLease.ownSignal);
  }

  get isTurn(): boolean {
    return this.token === undefined;
  }
}

/** The advisory locks on one connection. They are lost when it ends, and it is closed when it is unused. */
export class LockSession {
  readonly connection: LockConnection;
  private readonly leases = new Set<AdvisoryLease>();
  private readonly turns = new Set<AdvisoryLease>();
  // PostgreSQL grants a session any lock that it has already, so the session must refuse those itself.
  private readonly exclusiveIds = new Set<bigint>();
  private readonly readersById = new Map<bigint, number>();
  /** The latest request for each target, until it is answered. */
  private readonly requests = new Map<bigint, Promise<unknown>>();
  /** How many of them may bring a turn. */
  private turnRequests = 0;
  /** The index of the slot that was taken last. It starts at random, to keep processes out of each other's way. */
  private lastSlot = Math.floor(Math.random() * 2 ** 30);
  /** Each lease and turn is a user, and so is the work of {@link LockSession.keepOpenFor}. */
  private users = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    pool: Pool,
    private readonly limits: TimeLimits,
    mayBlock = false,
  ) {
    this.connection = new LockConnection(pool, limits, mayBlock, {
      hasLocksOrRequests: () => this.leases.size + this.turns.size + this.requests.size > 0,
      isOnlyWaiting: () => this.leases.size === 0 && this.turns.size + this.turnRequests > 0,
      onClose: (reason) => {
        clearTimeout(this.timer);
        const held = [...this.leases, ...this.turns];
        for (const each of [this.leases, this.turns]) each.clear();
        for (const lease of held) lease.lose(reason);
      },
    });
    this.restartTimer();
  }

  get isIdle(): boolean {
    return this.users === 0;
  }

  /** @param hasTurn This process has the target's gate, on any session. */
  tryLock(target: LockTarget, hasTurn = false): Promise<AdvisoryLease | undefined> {
    return this.request(target, () => {
      const isOursAlready =
        this.exclusiveIds.has(target.id) || (target.mode === 'exclusive' && this.readersById.has(target.id));
      if (isOursAlready || (!hasTurn && this.exclusiveIds.has(target.gate))) return this.refuse();
      if (target.mode === 'limit') return this.trySlots(target, hasTurn);
      return this.connection.attempt(format.trySql(target, hasTurn));
    });
  }

  /**
   * Returns the lease, the turn, or nothing.
   * @param isMarked Shows other processes that this one wants the key, though it isn't in the server's queue.
   */
  poll(target: LockTarget, isMarked: boolean): Promise<AdvisoryLease | undefined> {
    const { id, gate, mode } = target;
    return this.requestTurn(target, () => {
      if (this.exclusiveIds.has(id) || this.exclusiveIds.has(gate)) return this.refuse();
      const needsTurn = mode !== 'exclusive' || this.readersById.has(id);
      const sql = needsTurn ? format.tryTurnSql(target) : format.writerPollSql(target);
      return this.connection.attempt(sql, isMarked ? format.pollMark(id) : undefined);
    });
  }

  /** Waits in the server's queue for the lease, or for a limit's turn. Only an idle session may, since it blocks. */
  lock(target: LockTarget): Promise<AdvisoryLease | undefined> {
    const ask = (): Promise<string> => this.connection.block(format.waitSql(target));
    return target.mode === 'limit' ? this.requestTurn(target, ask) : this.request(target, ask);
  }

  select(expression: string): Promise<string> {
    return this.keepOpenFor(this.connection.select(expression));
  }

  /** A transaction keeps seeing `pg_stat_activity` as it first read it, unless that is cleared. */
  async selectActivity(expression: string): Promise<string> {
    return (await Promise.all([this.select('pg_stat_clear_snapshot()'), this.select(expression)]))[1];
  }

  async keepOpenFor<T>(work: Promise<T>): Promise<T> {
    this.addUsers(1);
    try {
      return await work;
    } finally {
      this.addUsers(-1);
    }
  }

  private requestTurn(target: LockTarget, ask: () => Promise<string>): Promise<AdvisoryLease | undefined> {
    this.turnRequests++;
    return this.request(target, ask).finally(() => this.turnRequests--);
  }

  /** Requests for one target run one after the other, so that each knows what the session holds. */
  private async request(target: LockTarget, ask: () => Promise<string>): Promise<AdvisoryLease | undefined> {
    const askAndHold = async (): Promise<AdvisoryLease | undefined> => this.hold(target, await ask());
    const request = this.requests.get(target.id)?.then(askAndHold) ?? askAndHold();
    this.requests.set(target.id, request);
    try {
      return await this.keepOpenFor(request);
    } finally {
      if (this.requests.get(target.id) === request) this.requests.delete(target.id);
      this.connection.send();
    }
  }

  /** It asks the server all the same, since a silent server must not pass for a busy key. */
  private refuse(): Promise<string> {
    return this.connection.select('NULL');
  }

  /** It goes on from the last slot, so that a try is short unless nearly all slots are taken. */
  private async trySlots(target: LockTarget, hasTurn: boolean): Promise<string> {
    const { permits } = target;
    const start = this.lastSlot + 1;
    for (let tried = 0, size = SLOTS_AT_FIRST; tried < permits; size *= SLOTS_AT_FIRST) {
      const slots: bigint[] = [];
      while (tried < permits && slots.length < size) {
        const slot = format.slotOf(target, (start + tried++) % permits);
        if (!this.exclusiveIds.has(slot)) slots.push(slot);
      }
      const answer = await this.connection.attempt(format.trySlotsSql(target, hasTurn, slots));
      if (answer !== '') return answer;
    }
    return '';
  }

  private hold(target: LockTarget, answer: string): AdvisoryLease | undefined {
    if (answer === '') return undefined;
    this.connection.throwIfClosed();
    const isTurn = answer === format.TURN;
    const numbers = isTurn ? [] : answer.split(' ').map(BigInt);
    const [token, slot] = [numbers.at(0), numbers.at(1)];
    const id = isTurn ? target.gate : (slot ?? target.id);
    if (slot !== undefined) this.lastSlot = format.indexOfSlot(target, slot);
    const isShared = !isTurn && target.mode === 'read';
    const held = isTurn ? this.turns : this.leases;
    const release = async (): Promise<void> => {
      if (held.delete(lease)) await this.unlock(lease, id, isShared);
    };
    // A lock lasts as long as its session, so any answer proves it.
    const confirm = async (): Promise<void> => {
      await this.select('1');
      if (!held.has(lease)) throw new Error('The lock is no longer held.');
    };
    const lease = new AdvisoryLease(token, release, confirm);
    held.add(lease);
    this.count(id, isShared, 1);
    this.addUsers(1);
    if (!isTurn) this.connection.stopIdleTimer();
    return lease;
  }

  private count(id: bigint, isShared: boolean, change: 1 | -1): void {
    if (!isShared) return void this.exclusiveIds[change > 0 ? 'add' : 'delete'](id);
    const readers = (this.readersById.get(id) ?? 0) + change;
    if (readers > 0) this.readersById.set(id, readers);
    else this.readersById.delete(id);
  }

  /** Any failure closes the connection, which frees the lock. A later try follows this on the connection. */
  private async unlock(lease: AdvisoryLease, id: bigint, isShared: boolean): Promise<void> {
    this.count(id, isShared, -1);
    try {
      const wasHeld = await this.connection.select(`${format.unlockSql(id, isShared)}::int`);
      if (wasHeld !== '1') lease.lose(new Error('PostgreSQL no longer had the lock at the release.'));
    } catch (error) {
      // A silent server is a failed release. Otherwise the connection has ended, perhaps a while ago.
      if (error instanceof SilenceError) throw error;
      lease.lose(error);
    }
    this.addUsers(-1);
  }

  private addUsers(count: 1 | -1): void {
    const wasIdle = this.isIdle;
    this.users += count;
    if (wasIdle === this.isIdle || !this.connection.isOpen) return;
    // Under fake timers the connection is never closed, and must still let the process end.
    this.connection.keepProcessAlive(wasIdle);
    this.restartTimer();
  }

  private restartTimer(): void {
    clearTimeout(this.timer);
    if (!this.connection.isOpen) return;
    const { connection, limits } = this;
    const beat = (): void => void connection.select('1').then(() => this.restartTimer(), ignore);
    const close = (): void => void connection.close(new Error('The connection was unused.'));
    this.timer = runInScope(EMPTY_SCOPE, () =>
      this.isIdle ? setTimeout(close, limits.lingerMs) : setTimeout(beat, limits.heartbeatMs),
    );
  }
}
