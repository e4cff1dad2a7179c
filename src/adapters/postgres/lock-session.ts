/** Takes and releases advisory locks. A lock belongs to the session that took it, and is lost when that ends. */
import type { Pool } from 'pg';
import { BaseLease } from '../../locking/provider.js';
import { SilenceError } from '../databases/lock-servers.js';
import { ClosedByUs, LockConnection, type ServerFacts, type TimeLimits } from './lock-connection.js';
import type { LockTarget } from './lock-format.js';
import * as format from './lock-format.js';

const DEFAULT_CONNECTIONS = 3;
/** A try on a limit asks for any of this many permits, then of this many times as many, until it has tried them all. */
const PERMITS_AT_FIRST = 8;
/** These end a blocked session though nothing is wrong: `lock_timeout`, the deadlock detector, and the idle limit. */
const INTERRUPTIONS = ['55P03', '40P01', '25P03'];

/** A held key, permit or gate. Its members are own properties, so a provider that wraps ours can copy `{ ...lease }`. */
export class AdvisoryLease extends BaseLease {
  private static readonly ownSignal = {
    enumerable: true,
    get(this: AdvisoryLease): AbortSignal {
      return this.loss.signal;
    },
  };

  /** @param token A gate has none. */
  constructor(
    readonly token: bigint | undefined,
    public release: () => Promise<void>,
    readonly confirm: () => Promise<void>,
  ) {
    super();
    Object.defineProperty(this, 'signal', AdvisoryLease.ownSignal);
  }

  get isGate(): boolean {
    return this.token === undefined;
  }
}

export class LockSession extends LockConnection {
  /** By advisory id. PostgreSQL grants a session any lock that it has already, so the session must refuse those itself. */
  private readonly held = new Map<
    bigint,
    { readonly isShared: boolean; readonly leases: Set<AdvisoryLease> }
  >();
  private heldGates = 0;
  /** The latest request for each target, until it is answered. */
  private readonly requests = new Map<bigint, Promise<unknown>>();
  /** Counts the unanswered requests that may bring a gate. */
  private gateRequests = 0;
  /** The index of the permit that was taken last. It starts at random, to keep processes out of each other's way. */
  private lastPermit = Math.floor(Math.random() * 2 ** 30);

  /** @param hasGate This process holds the target's gate, on any session. */
  tryLock(target: LockTarget, hasGate = false): Promise<AdvisoryLease | undefined> {
    const { id, gate, mode } = target;
    return this.request(target, () => {
      const isHeldHere = mode === 'exclusive' ? this.held.has(id) : this.holdsExclusively(id);
      if (isHeldHere || (!hasGate && this.held.has(gate))) return this.refuse();
      if (mode === 'limit') return this.tryPermits(target, hasGate);
      return this.evaluate(format.trySql(target, hasGate), 'try');
    });
  }

  /**
   * Returns the lease, the gate, or `undefined`.
   * @param isMarked Shows other processes that this one wants the key, though it isn't in the server's queue.
   */
  poll(target: LockTarget, isMarked: boolean): Promise<AdvisoryLease | undefined> {
    const { id, gate, mode } = target;
    return this.requestGate(target, () => {
      if (this.holdsExclusively(id) || this.held.has(gate)) return this.refuse();
      const needsGate = mode !== 'exclusive' || this.held.has(id);
      const sql = needsGate ? format.tryGateSql(target) : format.writerPollSql(target);
      return this.evaluate(sql, 'try', isMarked ? format.pollMark(id) : undefined);
    });
  }

  /** Waits in the server's queue for the lease, or for a limit's gate. It blocks, so the session must be unused. */
  lock(target: LockTarget): Promise<AdvisoryLease | undefined> {
    const ask = (): Promise<string> => this.block(format.waitSql(target));
    return target.mode === 'limit' ? this.requestGate(target, ask) : this.request(target, ask);
  }

  protected get hasLocksOrRequests(): boolean {
    return this.held.size + this.requests.size > 0;
  }

  protected get isOnlyWaiting(): boolean {
    return this.held.size === this.heldGates && this.heldGates + this.gateRequests > 0;
  }

  protected onClose(reason: unknown): void {
    for (const { leases } of this.held.values()) for (const lease of leases) lease.lose(reason);
    this.held.clear();
  }

  private holdsExclusively(id: bigint): boolean {
    return this.held.get(id)?.isShared === false;
  }

  private requestGate(target: LockTarget, ask: () => Promise<string>): Promise<AdvisoryLease | undefined> {
    this.gateRequests++;
    return this.request(target, ask).finally(() => this.gateRequests--);
  }

  /** Requests for one target run one after the other, so that each knows what the session holds. */
  private async request(target: LockTarget, ask: () => Promise<string>): Promise<AdvisoryLease | undefined> {
    const run = async (): Promise<AdvisoryLease | undefined> => this.leaseFrom(target, await ask());
    const request = this.requests.get(target.id)?.then(run) ?? run();
    this.requests.set(target.id, request);
    try {
      return await this.keepOpenFor(request);
    } finally {
      if (this.requests.get(target.id) === request) this.requests.delete(target.id);
      this.send();
    }
  }

  /** Answers that the target is busy. It asks the server all the same, or a silent server would pass for a busy key. */
  private refuse(): Promise<string> {
    return this.evaluate('NULL');
  }

  /** Starts after the permit that was taken last, so that a try is short unless nearly all permits are taken. */
  private async tryPermits(target: LockTarget, hasGate: boolean): Promise<string> {
    const { permits } = target;
    const start = this.lastPermit + 1;
    for (let tried = 0, size = PERMITS_AT_FIRST; tried < permits; size *= PERMITS_AT_FIRST) {
      const ids: bigint[] = [];
      while (tried < permits && ids.length < size) {
        const id = format.permitId(target, (start + tried++) % permits);
        if (!this.held.has(id)) ids.push(id);
      }
      const answer = await this.evaluate(format.tryPermitsSql(target, hasGate, ids), 'try');
      if (answer !== '') return answer;
    }
    return '';
  }

  private leaseFrom(target: LockTarget, answer: string): AdvisoryLease | undefined {
    if (answer === '') return undefined;
    this.throwIfClosed();
    if (answer === format.GATE) return this.hold(target.gate, false, undefined);
    this.suspendIdleLimit();
    const [token, permit] = answer.split(' ').map(BigInt);
    if (target.mode !== 'limit') return this.hold(target.id, target.mode === 'read', token);
    this.lastPermit = format.permitIndex(target, permit);
    return this.hold(permit, false, token);
  }

  private hold(id: bigint, isShared: boolean, token: bigint | undefined): AdvisoryLease {
    const leases = this.held.get(id)?.leases ?? new Set();
    const release = async (): Promise<void> => {
      if (!this.isOpen || !leases.delete(lease)) return;
      // The lock counts as free at once, since a later try follows the unlock on the connection.
      if (leases.size === 0) this.held.delete(id);
      if (lease.isGate) this.heldGates--;
      await this.unlock(lease, id, isShared);
    };
    // A lock lasts as long as its session, so any answer proves it.
    const confirm = async (): Promise<void> => {
      await this.select('1');
      if (!this.isOpen || !leases.has(lease)) throw new Error('The lock is no longer held.');
    };
    const lease = new AdvisoryLease(token, release, confirm);
    this.held.set(id, { isShared, leases: leases.add(lease) });
    if (lease.isGate) this.heldGates++;
    this.addUsers(1);
    return lease;
  }

  /** Any failure closes the connection, which frees the lock. */
  private async unlock(lease: AdvisoryLease, id: bigint, isShared: boolean): Promise<void> {
    try {
      const wasHeld = await this.evaluate(`${format.unlockSql(id, isShared)}::int`);
      if (wasHeld !== '1') lease.lose(new Error('PostgreSQL no longer had the lock at the release.'));
    } catch (error) {
      // If the server is silent, only the release has failed. Otherwise the session has ended, perhaps during the hold.
      if (error instanceof SilenceError) throw error;
      lease.lose(error);
    }
    this.addUsers(-1);
  }
}

/** The sessions of one provider. Each is opened when it is needed, and closes itself when it is unused. */
export class LockSessions {
  private sharedSession: LockSession | undefined;
  private blockingSessions: LockSession[] = [];
  private failedAt = -Infinity;

  constructor(
    private readonly pool: Pool,
    readonly limits: TimeLimits,
    private readonly maxConnections: number | undefined,
  ) {}

  shared(): LockSession {
    if (!this.sharedSession?.isOpen) this.sharedSession = new LockSession(this.pool, this.limits, false);
    return this.sharedSession;
  }

  /** Returns an unused blocking session, unless all are in use or one has just failed. */
  blocking(server: ServerFacts): LockSession | undefined {
    if (performance.now() - this.failedAt < this.limits.silenceMs) return undefined;
    const open = (this.blockingSessions = this.blockingSessions.filter(({ isOpen }) => isOpen));
    const unused = open.find(({ isUnused }) => isUnused);
    if (unused || open.length >= this.maxBlocking(server)) return unused;
    open.push(new LockSession(this.pool, this.limits, true));
    return open.at(-1);
  }

  /** Behind a pooler, each waiter would take a backend from the very queries that the holder needs to finish. */
  maxBlocking({ isPooled }: ServerFacts): number {
    return this.maxConnections ?? (isPooled ? 0 : DEFAULT_CONNECTIONS);
  }

  /** When a blocking session fails unexpectedly, the server may have no connection to spare. So waits poll for a while. */
  noteFailure(error: unknown): undefined {
    const { code = '' } = error as { code?: string };
    if (!(error instanceof ClosedByUs || INTERRUPTIONS.includes(code))) this.failedAt = performance.now();
    return undefined;
  }

  async close(reason: unknown): Promise<void> {
    const all = [this.sharedSession, ...this.blockingSessions];
    await Promise.all(all.map(async (session) => session?.close(reason)));
  }
}
