/**
 * Runs a body once for each key. A call first *claims* its key, by writing a *record* in its transaction, and adds the
 * result before the commit. So the record commits with the body's writes, or not at all. A *repeat* finds the record,
 * or waits in the database for the transaction that has claimed it.
 *
 * Calls with one key also queue in this process, so that only one of them waits with a connection. A lock
 * would do that too, but a transaction under a lock costs one more round trip.
 */
import { run } from '../../core/engine.js';
import { nameOf } from '../../core/misuse.js';
import { logRejection } from '../../core/notify.js';
import { RUN, type Call } from '../../core/protocol.js';
import { ignore } from '../../core/thenable.js';
import { within } from '../../core/within.js';
import { deadline } from '../../managers/deadline.js';
import { Cancellation, currentCancellation } from '../../scope/cancellation.js';
import { Queue } from '../../scope/queue.js';
import { sharedState } from '../../scope/shared.js';
import { waitFor, type StartWait } from '../../scope/wait.js';
import { REPEATABLE } from '../../transactions/block.js';
import { currentContext } from '../../transactions/context.js';
import type { RecordClaim, RecordStore, StoredRecord } from '../../transactions/driver.js';
import { hasCode } from '../../transactions/errors.js';
import { managerOf, type TransactionManager } from '../../transactions/manager.js';
import type { TransactionOptions } from '../../transactions/options.js';
import type { Transactions } from '../../transactions/transactions.js';

/**
 * One first call in 64 *sweeps*: it deletes expired records, and more of them than 64 calls write. Ids are digests, so
 * their first digits choose those calls without a counter.
 */
const SWEEPING_ID = /^0[0-3]/;
const SWEEP_LIMIT = 256;
/** A call whose turn came at the end of its wait still gets this long to find the record. */
const MIN_CLAIM_MS = 100;
const MAX_PAUSE_MS = 100;

/**
 * The queue for each id. Calls that begin a transaction share those of their database; calls that join, those of
 * the attempt.
 */
const queuesIn = new WeakMap<object, Map<string, Queue>>();

/** What a call takes from its decorator's options. */
interface Operation {
  readonly where: string;
  readonly transaction: TransactionOptions;
  encode(result: unknown): string;
  decode(text: string): unknown;
}

export function recordsOf(where: string, db: Transactions): RecordStore {
  const records = managerOf(db)?.driver.records;
  if (records) return records;
  throw new TypeError(`${where}: this driver keeps no records. Give it records: sqlRecords(…).`);
}

/** The context of one call. It is a runner, since a repeat doesn't run the body. */
export class IdempotentCall {
  private readonly records: RecordStore;
  private readonly manager: TransactionManager;
  /** What is left of `maxWaitMs`. Only waits for the key use it up. */
  private remainingMs: number;

  constructor(
    private readonly operation: Operation,
    private readonly db: Transactions,
    private readonly claim: RecordClaim,
    private readonly call: Call,
  ) {
    this.records = recordsOf(operation.where, db);
    this.manager = managerOf(db) as TransactionManager;
    this.remainingMs = this.manager.maxWaitMs;
  }

  /** A call whose turn is free joins in the same tick, so its caller's commit waits for it even if nobody else does. */
  async [RUN](body: (value: undefined) => unknown): Promise<unknown> {
    const { id } = this.claim;
    const { key } = this.manager;
    const group = (this.joins && currentContext(key)?.transaction.root) || key;
    const queues = queuesIn.get(group) ?? new Map<string, Queue>();
    const queue = queues.get(id) ?? new Queue();
    queuesIn.set(group, queues.set(id, queue));
    if (!queue.tryTake()) await this.wait((served) => queue.join(served), this.remainingMs);
    try {
      for (let pauseMs = 2; ; pauseMs = Math.min(pauseMs * 2, MAX_PAUSE_MS)) {
        const { result, busy } = await this.tryOnce(body);
        if (!busy) return result;
        if (this.remainingMs <= 0) throw busy;
        await this.wait(after(Math.random() * pauseMs), Infinity);
      }
    } finally {
      if (queue.waiting === 0) queues.delete(id);
      queue.release();
    }
  }

  private get joins(): boolean {
    return this.db.isActive && this.operation.transaction.propagation !== 'new';
  }

  /** Returns `busy` if another call has the key. Throwing it would use up the `retries` meant for the body. */
  private async tryOnce(
    body: (value: undefined) => unknown,
  ): Promise<{ result: unknown; busy: Error | undefined }> {
    const { db, operation, records, claim, joins } = this;
    let busy: Error | undefined;
    let rollsBack = false;

    const runOrReplay = async (): Promise<unknown> => {
      const handle = db.current();
      const stored = await this.claimKey();
      if (stored instanceof IdempotencyBusyError) {
        // A joined call can't begin again. If a conflict is this error's cause, the outermost call's `retries` see it.
        if (joins) throw stored;
        return void (busy = stored);
      }
      if (stored !== undefined) return operation.decode(stored);

      if (records.forget) db.afterRollback(() => records.forget?.(claim.id));
      const result = await body(undefined);
      // Ask before encoding: a result that is rolled back is never stored, so it need not be plain data.
      rollsBack = Boolean(await operation.transaction.rollbackIf?.(result));
      if (rollsBack) return result;
      await records.save(claim.id, operation.encode(result), handle);
      if (records.sweep && SWEEPING_ID.test(claim.id)) void db.afterCommit(() => this.sweep());
      return result;
    };

    const rollbackIf = (): boolean => rollsBack || busy !== undefined;
    const options = { ...operation.transaction, rollbackIf, [REPEATABLE]: true };
    const result = await run(db.transaction(options), runOrReplay, this.call);
    return { result, busy };
  }

  /** Returns nothing if this call has claimed the key, or else the stored result, or why there is none yet. */
  private async claimKey(): Promise<string | IdempotencyBusyError | undefined> {
    const start = performance.now();
    let stored: StoredRecord | undefined;
    try {
      // A deadline cancels a statement only if it surrounds a transactional call, so the claim is a joined call.
      const contexts = [deadline(Math.max(this.remainingMs, MIN_CLAIM_MS)), this.db.transaction()] as const;
      stored = await within(contexts, (_signal, handle) => this.records.claim(this.claim, handle));
    } catch (error) {
      if (this.manager.rules.isConflict(error)) return this.busy({ cause: error });
      if (hasCode(error, 'ERR_DEADLINE') && !currentCancellation()?.check()) throw this.busy();
      throw error;
    } finally {
      this.remainingMs -= performance.now() - start;
    }
    if (!stored) return undefined;
    if (stored.fingerprint === this.claim.fingerprint) return stored.result ?? this.busy();
    throw new IdempotencyMismatchError(
      `${this.operation.where}: this key was first used with other arguments. Use a new key for a new request.`,
    );
  }

  /** Deletes expired records in a transaction of its own, so that the user's transactions get no lock or conflict. */
  private async sweep(): Promise<void> {
    const { db } = this;
    if (db.isActive) return db.afterCommit(() => this.sweep());
    const sweeping = within(db.transaction({ isolation: 'read committed' }), (handle) =>
      this.records.sweep?.(SWEEP_LIMIT, handle),
    ).catch((error: unknown) => {
      if (!currentCancellation()?.check()) throw error;
    });
    logRejection('Deleting the expired records of @idempotent', sweeping);
    await sweeping.catch(ignore);
  }

  /** Waits without a connection, but registered as an attempt is, so that `drain` sees it and a shutdown ends it. */
  private async wait(start: StartWait<void>, ms: number): Promise<void> {
    const { transactions } = sharedState();
    const cancellation = new Cancellation(currentCancellation());
    const refuseWait = (error: unknown): void => cancellation.abort(error);
    const waiter = { method: nameOf(this.call, ''), since: performance.now(), refuseWait };
    transactions.add(waiter);
    try {
      await waitFor(start, ms, () => this.busy(), cancellation);
    } finally {
      transactions.delete(waiter);
      cancellation.end();
      this.remainingMs -= performance.now() - waiter.since;
    }
  }

  private busy(options?: ErrorOptions): IdempotencyBusyError {
    const message = `${this.operation.where}: another call with this key has not ended. Send this one again later.`;
    return new IdempotencyBusyError(message, options);
  }
}

function after(ms: number): StartWait<void> {
  return (resolve) => {
    const timer = setTimeout(resolve, ms);
    return () => clearTimeout(timer);
  };
}

/**
 * Another call with the same key has not ended. This one didn't run, and can be sent again.
 *
 * @example
 * const shouldTryLater = (error: unknown) => error instanceof IdempotencyBusyError;
 */
export class IdempotencyBusyError extends Error {
  override readonly name = 'IdempotencyBusyError';
  readonly code = 'ERR_IDEMPOTENCY_BUSY';
}

/**
 * The key was first used with other arguments, or another `fingerprint`. This call didn't run.
 *
 * @example
 * const needsNewKey = (error: unknown) => error instanceof IdempotencyMismatchError;
 */
export class IdempotencyMismatchError extends Error {
  override readonly name = 'IdempotencyMismatchError';
  readonly code = 'ERR_IDEMPOTENCY_MISMATCH';
}
