/** What `db.transaction()` returns: a `Block`, or with `retries` a runner that makes one for each attempt. */
import { callOrListOf, run } from '../core/engine.js';
import { heldContextsOf, type HeldContexts } from '../core/held-contexts.js';
import { nameOf, reused } from '../core/misuse.js';
import { RUN, type AsyncContextManager, type Call, type Failure, type Runner } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { isObject, isThenable } from '../core/thenable.js';
import { addRunTransaction, runsOf } from '../scope/callback-runs.js';
import type { RunTransaction } from '../scope/scope.js';
import { sharedState } from '../scope/shared.js';
import { currentScope, lookUp } from '../scope/storage.js';
import { pause } from '../scope/wait.js';
import { Attempt } from './attempt.js';
import { currentContext, type Participant } from './context.js';
import { rolledBack } from './errors.js';
import type { TransactionManager } from './manager.js';
import type { CallOptions, TransactionOptions } from './options.js';
import { participate } from './propagation.js';

const FIRST_BACKOFF_MS = 4;
const MAX_BACKOFF_MS = 200;

/** The context manager of one transactional call. It leaves the work to the participant that it makes on entry. */
export class Block implements AsyncContextManager {
  private participant: Participant | undefined;
  private outcome: CallOutcome | undefined;
  private isEntered = false;

  /** @param callOrList What `callOrListOf` returned for the runner that made this block, if one did. */
  constructor(
    private readonly manager: TransactionManager,
    private readonly options: TransactionOptions,
    private readonly callOrList?: object,
  ) {}

  enter(call?: Call): unknown {
    if (this.isEntered) return Promise.reject(reused('transaction', call));
    let joining: Participant | Promise<Participant>;
    try {
      this.outcome = new CallOutcome(
        call,
        this.callOrList ?? callOrListOf(this, call),
        this.manager,
        this.options,
      );
      joining = participate(this.manager, this.options, nameOf(call, 'db.transaction'));
    } catch (error) {
      return Promise.reject(pointAtCaller(error));
    }
    this.isEntered = true;
    if (!isThenable(joining)) return this.entered(joining);
    return joining.then(
      (participant) => this.entered(participant),
      (error: unknown) => {
        this.isEntered = false;
        throw error;
      },
    );
  }

  around<R>(body: () => R): R {
    return (this.participant as Participant).around(body);
  }

  exit(failure?: Failure, result?: unknown): Promise<void> {
    this.isEntered = false;
    return (this.outcome as CallOutcome).end(this.participant as Participant, failure, result);
  }

  /** Whether it was an attempt that failed because of a conflict. If BEGIN met the conflict, it has no participant. */
  lostConflict(error: unknown): boolean {
    const { participant, manager, options } = this;
    if (participant) return participant instanceof Attempt && participant.lostConflict(error);
    const isOutermost = options.propagation === 'new' || !currentContext(manager.key)?.transaction.isActive;
    return isOutermost && manager.rules.isConflict(error);
  }

  private entered(participant: Participant): unknown {
    this.participant = participant;
    return this.manager.handleIn(participant.transaction);
  }
}

/** Returns the context of a transaction with `retries`. It is a runner, since a manager can't run its body again. */
export function retrying(
  manager: TransactionManager,
  options: TransactionOptions,
  retries: number,
): Runner<unknown, true> {
  return {
    async [RUN](body, call) {
      const callOrList = callOrListOf(this, call);
      sharedState().retrying++;
      try {
        for (let retried = 0; ; retried++) {
          const block = new Block(manager, options, callOrList);
          try {
            return await run(block, body, call);
          } catch (error) {
            if (retried === retries || !block.lostConflict(error)) throw error;
          }
          await pauseBeforeRetry(nameOf(call, 'db.transaction'), retried);
        }
      } finally {
        sharedState().retrying--;
      }
    },
  };
}

async function pauseBeforeRetry(method: string, retried: number): Promise<void> {
  const { observer, transactions } = sharedState();
  const pausing = { method, since: performance.now() };
  observer?.emit({ type: 'transaction.retried', method, retry: retried + 1 });
  // The pause is random, or the same transactions would meet again.
  const backoffMs = Math.random() * Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** retried);
  transactions.add(pausing);
  await pause(backoffMs);
  transactions.delete(pausing);
}

/** An internal option: the call is safe to run again after a commit, as an `@idempotent` one is. */
export const REPEATABLE: unique symbol = Symbol.for('context-decorators.repeatable');

/** A run that starts after a commit fails with this. It is also chained to an error that the runner throws after one. */
class AlreadyCommittedError extends Error {
  override readonly name = 'AlreadyCommittedError';
  readonly code = 'ERR_ALREADY_COMMITTED';
}

const REPEATS = 'If the runner repeats on purpose, make it with fromCallback(callback, { repeats: true })';

/**
 * Makes sure that a call has one outcome, whatever drives its body. If its generator or subscription is closed early,
 * the transaction rolls back. If a runner above it starts the body several times, only one run commits.
 */
class CallOutcome implements RunTransaction {
  private readonly held: HeldContexts | undefined;
  private readonly isInRun: boolean = false;
  /** The participant, once the body has succeeded, and then the failure of its commit if there is one. */
  private ending: Participant | undefined;
  private failure: Failure | undefined;
  private alreadyCommitted: Error | undefined;

  /**
   * It throws if a later run has replaced this one.
   *
   * @param callOrList The call, or in `within` the list of contexts.
   */
  constructor(
    private readonly call: Call | undefined,
    callOrList: object | undefined,
    { key, maxWaitMs }: TransactionManager,
    options: CallOptions,
  ) {
    if (options.readOnly || options.propagation === 'suspend' || options.propagation === 'never') return;
    this.held = heldContextsOf(call);
    if (this.held) {
      this.held.uncommitted++;
      this.held.maxWaitMs = Math.min(maxWaitMs, this.held.maxWaitMs);
    }

    const scope = currentScope();
    if (!scope.run || REPEATABLE in options) return;
    // If a run has entered a transaction of this database already, this one belongs to a recursive call in its body.
    const runs = runsOf(callOrList, scope).filter((run) => lookUp(key, run.scope) === lookUp(key, scope));
    addRunTransaction(this, runs);
    this.isInRun = runs.length > 0;
  }

  get mayHaveCommitted(): boolean {
    const { ending } = this;
    const state = ending?.transaction?.state;
    if (!state || state === 'rolled back') return false;
    // An abort can still stop an attempt that is active. A nested call counts as committed unless its end failed.
    return ending instanceof Attempt ? state !== 'active' : !this.failure;
  }

  committed(): Error {
    return (this.alreadyCommitted ??= new AlreadyCommittedError(
      `${nameOf(this.call, 'db.transaction')}: its transaction has committed, or is committing, so its runner ` +
        `can't run it again. ${REPEATS}.`,
      this.failure && { cause: this.failure.error },
    ));
  }

  replaced(): Error {
    return rolledBack(`a runner started ${nameOf(this.call, 'its body')} again. ${REPEATS}`);
  }

  end(participant: Participant, failure: Failure | undefined, result: unknown): Promise<void> {
    const refusal = failure ? undefined : this.refusal(result);
    if (refusal) return refuse(participant, refusal);
    const isWatched = !failure && (this.isInRun || this.held);
    return isWatched ? this.commit(participant, result) : participant.end(failure, result);
  }

  private async commit(participant: Participant, result: unknown): Promise<void> {
    this.ending = participant;
    try {
      await participant.end(undefined, result);
      if (this.held) this.held.uncommitted--;
    } catch (error) {
      this.failure = { error };
      throw error;
    }
  }

  /** Returns the reason why the transaction must roll back although its body has succeeded, if there is one. */
  private refusal(result: unknown): Error | undefined {
    if (this.held?.isClosedEarly) {
      const fix = 'Read it to its end, or if it only reads, use readOnly: true';
      return rolledBack(`${nameOf(this.call, '')} was closed before its end. ${fix}`);
    }
    if (!this.call || !isObject(result) || !('pipe' in result) || typeof result.subscribe !== 'function')
      return;
    return new TypeError(
      `${nameOf(this.call, '')}: it returned an Observable, whose work would run after the transaction. Use ` +
        `@whileSubscribed(({ self }) => self.db.transaction()), or return lastValueFrom(observable).`,
    );
  }
}

async function refuse(participant: Participant, error: Error): Promise<never> {
  await participant.end({ error }, undefined);
  throw error;
}
