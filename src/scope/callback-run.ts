import { ContextError, nameOf } from '../core/misuse.js';
import type { Call, Failure } from '../core/protocol.js';
import { RESUME, type Resume } from '../core/runner-body.js';
import { adopt, ignore, isThenable } from '../core/thenable.js';
import { hasCallbackContext, markOf, withMark } from './callback-mark.js';
import { Cancellation, currentCancellation, withCancellation } from './cancellation.js';
import { abandonmentIn, withAbandonment } from './left-behind.js';
import { lockOwnerIn, lockOwnersIn } from './lock-owner.js';
import { currentScope, runInScopeIfUsed, type Scope } from './storage.js';

/**
 * One call's pass through another library's callback. The library may start the body from any other call's async
 * context, and may settle while the body is still running.
 */
export class CallbackRun {
  private readonly callerScope = currentScope();
  private readonly callerLocks = lockOwnersIn(this.callerScope);
  /** Not the run itself: detached work keeps the mark, and must not keep the caller's scope with it. */
  private readonly mark = {};
  private readonly callbackScope = withMark(this.mark, this.callerScope);
  /** For each body that is running, the function that aborts it. */
  private readonly running = new Set<(error: unknown) => void>();
  private failure: Failure | undefined;

  constructor(
    private readonly body: (value: unknown) => unknown,
    private readonly call: Call | undefined,
  ) {}

  start(callback: (body: (value?: unknown) => never) => unknown): unknown {
    const resume: Resume = (step) => this.inOwnScope((scope) => runInScopeIfUsed(scope, step)) as never;
    const run = (value?: unknown): unknown => this.inOwnScope((scope) => this.runBody(value, scope));
    const body = Object.assign(run as () => never, { [RESUME]: resume });
    return runInScopeIfUsed(this.callbackScope, () => {
      try {
        const result = callback(body);
        return isThenable(result) ? adopt(result).catch((error: unknown) => this.fail(error)) : result;
      } catch (error) {
        return this.fail(error);
      }
    });
  }

  /** A scope with this run's mark is the callback's own doing. Any other is that of whoever woke the queue. */
  private inOwnScope(step: (scope: Scope | undefined) => unknown): unknown {
    const scope = currentScope();
    if (markOf(scope) === this.mark) return step(scope);
    // Calls that share a queue mostly share a callback, so this one has opened that context too, and would lose it.
    if (!hasCallbackContext(scope)) return step(this.callbackScope);
    return this.refuse(
      `a fromCallback callback opened a context next to a queue, where a call that waits would lose it, so the ` +
        `body didn't run. Write queue.add(() => within(context, body)), or list the context beside the runner.`,
    );
  }

  private fail(error: unknown): never {
    this.failure = { error };
    for (const abort of this.running) abort(error);
    throw error;
  }

  private runBody(value: unknown, scope: Scope | undefined): unknown {
    if (this.hasLostLock(scope)) {
      return this.refuse(
        `the runner started the body after the lock around it was released, so the body didn't run. Put the ` +
          `lock inside the runner.`,
      );
    }

    const releases = lockOwnersIn(scope).map((owner) => owner.retain());
    const cancellation = new Cancellation(currentCancellation(scope));
    const abandonment = new Cancellation(abandonmentIn(scope));
    const abort = (error: unknown): void => {
      abandonment.abort(error);
      cancellation.abort(error);
    };
    if (this.failure) abort(this.failure.error);
    this.running.add(abort);
    const end = (): void => {
      this.running.delete(abort);
      abandonment.end();
      cancellation.endButForSignal();
      for (const release of releases) release();
    };

    // Without this run's mark, in case the body itself wakes the queue that holds its next attempt.
    const unmarked = withMark(markOf(this.callerScope), scope);
    const bodyScope = withCancellation(cancellation, withAbandonment(abandonment, unmarked));
    let result: unknown;
    try {
      result = runInScopeIfUsed(bodyScope, () => this.body(value));
    } finally {
      if (!isThenable(result)) end();
    }
    return isThenable(result) ? this.endOnceSettled(result, end) : result;
  }

  private endOnceSettled(pending: PromiseLike<unknown>, end: () => void): Promise<unknown> {
    const ending: Promise<unknown> = adopt(pending).then(
      (result) => {
        end();
        return result;
      },
      (error: unknown) => {
        end();
        // The caller has had its error, and the library may have stopped listening.
        if (this.failure) ending.catch(ignore);
        throw error;
      },
    );
    return ending;
  }

  /** Whether a lock that should surround the body, the caller's or the callback's, has been released. */
  private hasLostLock(scope: Scope | undefined): boolean {
    const innermost = lockOwnerIn(scope);
    if (!innermost) return false;
    const isCallbacks = innermost !== lockOwnerIn(this.callerScope);
    return (isCallbacks && innermost.hasEnded) || this.callerLocks.some(({ hasEnded }) => hasEnded);
  }

  /** A rejection and no throw, since a call that is under a lock or has waited is async. */
  private refuse(reason: string): Promise<never> {
    if (!this.failure)
      return Promise.reject(new ContextError(`${nameOf(this.call, 'fromCallback')}: ${reason}`));
    const refusal = Promise.reject(this.failure.error);
    refusal.catch(ignore);
    return refusal;
  }
}
