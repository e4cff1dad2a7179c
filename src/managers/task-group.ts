import { ContextError, nameOf, reused } from '../core/misuse.js';
import { checkType } from '../core/options.js';
import type { AsyncContextManager, Failure } from '../core/protocol.js';
import { isObject, promised, started } from '../core/thenable.js';
import { markUnwound } from '../core/unwind.js';
import { Cancellation, currentCancellation, withCancellation } from '../scope/cancellation.js';
import { currentScope, runInScope } from '../scope/storage.js';

/**
 * The value of {@link taskGroup}.
 *
 * @example
 * const fetchAll = (group: TaskGroup, urls: string[]) =>
 *   urls.map((url) => group.spawn(() => fetch(url, { signal: currentSignal() })));
 */
export interface TaskGroup {
  /** Starts `task` now, in the caller's scope, and returns its promise. If it fails, so does the group. */
  spawn<Result>(task: () => Result): Promise<Awaited<Result>>;
}

/**
 * A context that exits only when every task spawned in it has settled. The first failure, a task's or the
 * body's, aborts `currentSignal()` for all of them. Several failures are thrown as an `AggregateError`.
 *
 * @example
 * declare function load(table: string): Promise<string[]>;
 * const rows = await within(taskGroup(), async (group) => {
 *   const users = group.spawn(() => load('users'));
 *   const orders = group.spawn(() => load('orders'));
 *   return [...(await users), ...(await orders)];
 * });
 */
export function taskGroup(): AsyncContextManager<TaskGroup> {
  let group: Group | undefined;
  return {
    enter(call) {
      if (group && !group.hasEnded) throw reused('taskGroup', call);
      const entered = (group = new Group(nameOf(call, 'taskGroup')));
      return { spawn: (task) => entered.spawn(task) as never };
    },
    around: (body) => runInScope(withCancellation((group as Group).cancellation, currentScope()), body),
    exit: async (failure) => group?.end(failure),
  };
}

class Group {
  readonly cancellation = new Cancellation(currentCancellation());
  hasEnded = false;
  private running = 0;
  private onIdle: (() => void) | undefined;
  /** This is a set, since a body that awaits a failed task throws that task's error again. */
  private readonly errors = new Set<unknown>();
  /** The first error that only reports the group's abort. It is thrown if there is no other, as after a deadline. */
  private abortReport: Failure | undefined;

  constructor(private readonly where: string) {}

  spawn(task: () => unknown): Promise<unknown> {
    checkType('group.spawn', 'the task', task, 'function');
    if (this.hasEnded) {
      throw new ContextError(`${this.where}: this task group has ended. Spawn the task inside its block.`);
    }
    // The task follows both the group's signal and the caller's, who may have a deadline or be outside the block.
    const scope = currentScope();
    const cancellation = new Cancellation(currentCancellation(scope));
    cancellation.follow(this.cancellation);
    const settled = (): void => {
      cancellation.endButForSignal();
      if (--this.running === 0) this.onIdle?.();
    };

    this.running++;
    const result = runInScope(withCancellation(cancellation, scope), () => promised(() => started(task())));
    result.then(settled, (error: unknown) => {
      this.record(error);
      settled();
    });
    return result;
  }

  async end(bodyFailure: Failure | undefined): Promise<void> {
    if (bodyFailure) this.record(bodyFailure.error);
    // Check again after each wait: a reaction to the last task may have spawned another.
    while (this.running > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
    this.hasEnded = true;
    this.cancellation.end();

    const failure = this.outcome();
    // If the body's error is the only one, the engine throws it.
    if (!failure || (bodyFailure && Object.is(failure.error, bodyFailure.error))) return;
    // The outcome accounts for the body's error already, so the engine must not chain the two.
    if (bodyFailure) markUnwound(bodyFailure, failure);
    throw failure.error;
  }

  private record(error: unknown): void {
    const aborted = this.cancellation.check();
    if (aborted && reportsAbort(error, aborted.error)) {
      this.abortReport ??= { error };
      return;
    }
    this.errors.add(error);
    this.cancellation.abort(error);
  }

  private outcome(): Failure | undefined {
    const errors = [...this.errors];
    if (errors.length === 0) return this.abortReport;
    if (errors.length === 1) return { error: errors[0] };
    return {
      error: new AggregateError(errors, `${this.where}: ${errors.length} failures in one task group.`),
    };
  }
}

/** Code that stops at a signal throws its reason, or an `AbortError`, which in Node has the reason as its cause. */
function reportsAbort(error: unknown, reason: unknown): boolean {
  if (Object.is(error, reason)) return true;
  return (
    isObject(error) && error.name === 'AbortError' && (error.cause === undefined || error.cause === reason)
  );
}
