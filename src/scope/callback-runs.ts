/**
 * Keeps a body in its own call's scope, locks and transaction while another library's callback decides when it runs.
 *
 * A *run* is one start of the body. The library may start it from any other call's async context, start it again, or
 * settle while it is still running. A run that is still going when the callback fails is *abandoned*. A run's
 * *transactions* are those that decorate the same call as the runner, or stand in the same `within` list. Each may
 * commit in one run at most.
 */
import { chain } from '../core/error-chain.js';
import { ContextError, nameOf } from '../core/misuse.js';
import { RESUME, type Call, type Failure, type Resume } from '../core/protocol.js';
import { adopt, ignore, isThenable, NativePromise } from '../core/thenable.js';
import { Cancellation, currentCancellation, withCancellation } from './cancellation.js';
import {
  EMPTY_SCOPE,
  scopeWith,
  type LockedCall,
  type Run,
  type RunTransaction,
  type Scope,
} from './scope.js';
import { currentScope, runInScopeIfSupported } from './storage.js';

/** One call's pass through a `fromCallback` callback. */
export class CallbackPass {
  private readonly callerScope = currentScope();
  private readonly callerLocks = locksIn(this.callerScope).filter(
    (lock) => lock.isReentrant && !lock.hasEnded,
  );
  /** Every scope inside this pass carries this mark. The set has those in which the callback has opened no context. */
  private readonly mark = new WeakSet<Scope>();
  private readonly callbackScope = withMark(this.mark, this.callerScope);
  /** The runs of the runners above this one in the same call. */
  private readonly outerRuns: readonly Run[];
  /** Each run that is going, with the functions that release the locks it retains. */
  private readonly running = new Map<Run, (() => void)[]>();
  private latest: Run | undefined;
  private failure: Failure | undefined;

  constructor(
    private readonly body: (value: unknown) => unknown,
    private readonly call: Call | undefined,
    private readonly callOrList: object | undefined,
    private readonly repeats: boolean,
  ) {
    this.outerRuns = runsOf(callOrList, this.callerScope).filter(({ scope }) => scope);
  }

  start(callback: (body: (value?: unknown) => never) => unknown): unknown {
    const resume: Resume = (step) => this.inOwnScope((scope) => runInScopeIfSupported(scope, step)) as never;
    const run = (value?: unknown): unknown => this.inOwnScope((scope) => this.runUnlessRefused(value, scope));
    const body = Object.assign(run as () => never, { [RESUME]: resume });
    return runInScopeIfSupported(this.callbackScope, () => {
      try {
        const result = callback(body);
        return isThenable(result) ? adopt(result).catch((error: unknown) => this.fail(error)) : result;
      } catch (error) {
        return this.fail(error);
      }
    });
  }

  /** Runs `step` in the current scope if that has this pass's mark. Any other scope is that of whoever woke the queue. */
  private inOwnScope(step: (scope: Scope) => unknown): unknown {
    const scope = currentScope();
    const { callbackMark } = scope;
    if (callbackMark === this.mark) return step(scope);
    if (!callbackMark || callbackMark.has(scope)) return step(this.callbackScope);
    // Another call's callback has opened a context. Calls that share a queue mostly share a callback, so this one has
    // opened that context too, and its body would run without it.
    return this.refuse(
      `a fromCallback callback opened a context next to a queue, where a call that waits would lose it, so the ` +
        `body didn't run. Write queue.add(() => within(context, body)), or list the context beside the runner.`,
    );
  }

  private fail(error: unknown): never {
    const committed = this.committed();
    this.failure = { error: committed ? chain(error, committed) : error };
    // A lock that isn't re-entrant is retained only from the abort on. Until then the run might be waiting for it.
    const own = locksIn(this.callerScope).filter(({ callOrList }) =>
      isSameCallOrList(callOrList, this.callOrList),
    );
    for (const [run, releases] of this.running) {
      releases.push(...own.map((lock) => lock.retain()));
      run.abort(this.failure.error);
    }
    throw this.failure.error;
  }

  /** If a transaction of the latest run may have committed, returns the error that reports this. */
  private committed(): Error | undefined {
    for (const { transaction } of this.latest?.transactions ?? [])
      if (transaction.mayHaveCommitted) return transaction.committed();
    return undefined;
  }

  private runUnlessRefused(value: unknown, scope: Scope): unknown {
    if (this.hasLostLock(scope)) {
      return this.refuse(
        `the runner started the body after the lock around it was released, so the body didn't run. Put the ` +
          `lock inside the runner.`,
      );
    }
    if (this.latest && !this.repeats) {
      const committed = this.committed();
      if (committed) return this.reject(committed);
      this.latest.isReplaced = true;
      for (const { transaction, run } of this.latest.transactions) run.abort(transaction.replaced());
    }
    return this.runBody(value, scope);
  }

  private runBody(value: unknown, scope: Scope): unknown {
    const releases = locksIn(scope)
      .filter(({ isReentrant }) => isReentrant)
      .map((lock) => lock.retain());
    const cancellation = new Cancellation(currentCancellation(scope));
    const abandonment = new Cancellation(abandonmentIn(scope));
    const abort = (error: unknown): void => {
      abandonment.abort(error);
      cancellation.abort(error);
    };
    const run: Run = {
      callOrList: this.callOrList,
      scope,
      outer: this.outerRuns,
      abort,
      transactions: [],
      isReplaced: false,
    };
    const end = (): void => {
      this.running.delete(run);
      // Work that outlives the run keeps its scope. A job that schedules itself must not keep every earlier run.
      Object.assign(run, { callOrList: undefined, scope: undefined, outer: [], abort: ignore });
      abandonment.end();
      cancellation.endButForSignal();
      for (const release of releases) release();
    };
    if (this.failure) abort(this.failure.error);
    this.running.set((this.latest = run), releases);

    // Remove this pass's mark, in case the body itself wakes the queue that holds its next run.
    const unmarked = scopeWith('callbackMark', this.callerScope.callbackMark, scopeWith('run', run, scope));
    const bodyScope = withCancellation(cancellation, withAbandonment(abandonment, unmarked));
    let result: unknown;
    try {
      result = runInScopeIfSupported(bodyScope, () => this.body(value));
    } finally {
      if (!isThenable(result)) end();
    }
    if (!isThenable(result)) return result;
    const ending: Promise<unknown> = adopt(result).then(
      (settled) => (end(), settled),
      (error: unknown) => {
        end();
        // The library may have stopped listening to this run.
        if (this.failure || (run.isReplaced && run.transactions.length > 0)) ending.catch(ignore);
        throw error;
      },
    );
    return ending;
  }

  /** Whether a lock that should surround the body, the caller's or the callback's, has been released. */
  private hasLostLock(scope: Scope): boolean {
    const innermost = locksIn(scope).find(({ isReentrant }) => isReentrant);
    if (!innermost) return false;
    const isCallbacks = !locksIn(this.callerScope).includes(innermost);
    return (isCallbacks && innermost.hasEnded) || this.callerLocks.some(({ hasEnded }) => hasEnded);
  }

  private refuse(reason: string): Promise<never> {
    return this.reject(new ContextError(`${nameOf(this.call, 'fromCallback')}: ${reason}`));
  }

  /** A refusal is a rejection, since only an async call meets one: under a lock, in a transaction or after a wait. */
  private reject(error: Error): Promise<never> {
    const refusal = NativePromise.reject(this.failure ? this.failure.error : error);
    if (this.failure) refusal.catch(ignore);
    return refusal;
  }
}

/** Returns the runs around `scope` that belong to `callOrList`, innermost first. */
export function runsOf(callOrList: object | undefined, { run }: Scope): Run[] {
  return run && isSameCallOrList(callOrList, run.callOrList) ? [run, ...run.outer] : [];
}

function isSameCallOrList(one: Partial<Call> | undefined, other: Partial<Call> | undefined): boolean {
  if (!one || !other) return false;
  // Each decorator of a method has a `Call` of its own.
  return 'self' in one ? one.self === other.self && one.name === other.name : one === other;
}

/** Makes `transaction` known to `runs`, innermost first. It throws if one of them has been replaced. */
export function addRunTransaction(transaction: RunTransaction, runs: readonly Run[]): void {
  for (const outer of runs) {
    // Of the ended runs' transactions, keep only one that committed. A polling loop would pile up the rest.
    const committed = outer.transactions.find((each) => !each.run.scope && each.transaction.mayHaveCommitted);
    const kept = outer.transactions.filter((each) => each.run.scope !== undefined || each === committed);
    outer.transactions = [...kept, { transaction, run: runs[0] }];
  }
  if (runs.some(({ isReplaced }) => isReplaced)) throw transaction.replaced();
}

/** Returns the locked calls around `scope`, innermost first. Some may have ended. */
function locksIn({ lockedCall }: Scope): LockedCall[] {
  const locks = [];
  for (let lock = lockedCall; lock; lock = lock.outer) locks.push(lock);
  return locks;
}

function withMark(mark: WeakSet<Scope>, scope: Scope): Scope {
  const marked = scopeWith('callbackMark', mark, scope);
  mark.add(marked);
  return marked;
}

/** The scope for detached work. It keeps the mark, by which a body knows that its own callback has detached it. */
export function detachedScope({ callbackMark }: Scope): Scope {
  return callbackMark ? withMark(callbackMark, EMPTY_SCOPE) : EMPTY_SCOPE;
}

/** Abandonment is apart from `currentSignal()`, since after a deadline the caller still waits and the body may write. */
export function abandonmentIn({ abandonment }: Scope): Cancellation | undefined {
  return abandonment?.inForce();
}

/** Returns the error of a runner that abandoned the work in `scope`, which must then write nothing more. */
export function leftBehindFailure(scope: Scope): Failure | undefined {
  return abandonmentIn(scope)?.check();
}

export function withAbandonment(abandonment: Cancellation, scope: Scope): Scope {
  return scopeWith('abandonment', abandonment, scope);
}
