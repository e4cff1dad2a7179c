import { reused } from '../core/misuse.js';
import { checkDelay } from '../core/options.js';
import type { Call, ContextManager, Failure } from '../core/protocol.js';
import {
  Cancellation,
  currentCancellation,
  pointIfDeadline,
  withCancellation,
} from '../scope/cancellation.js';
import { currentScope, runInScope } from '../scope/storage.js';

/**
 * The reason of a signal whose `deadline` has passed.
 *
 * @example
 * const isLate = currentSignal()?.reason instanceof DeadlineError;
 */
export class DeadlineError extends Error {
  override readonly name = 'DeadlineError';
  readonly code = 'ERR_DEADLINE';
}

/**
 * Aborts `currentSignal()`, which is also its value, `ms` after it enters. The body runs on until it settles;
 * waits for a lock, and commits, throw the reason.
 *
 * @example
 * await within(deadline(2000), (signal) => fetch('http://localhost:3000/', { signal }));
 */
export function deadline(ms: number): ContextManager<AbortSignal> {
  checkDelay('deadline', 'ms', ms);
  return new Deadline(ms);
}

class Deadline implements ContextManager<AbortSignal> {
  private cancellation: Cancellation | undefined;
  private timer: ReturnType<typeof setTimeout> | undefined;

  constructor(private readonly ms: number) {}

  enter(call?: Call): AbortSignal {
    if (this.cancellation) throw reused('deadline', call);
    const dueAt = performance.now() + this.ms;
    const expire = (): void =>
      cancellation.abort(new DeadlineError(`The deadline of ${this.ms} ms has passed.`));
    // After a blocked event loop the timer has yet to fire, so each check of the signal reads the clock too.
    const poll = (): void => (performance.now() >= dueAt ? expire() : undefined);
    const cancellation = new Cancellation(currentCancellation(), poll, dueAt);
    this.cancellation = cancellation;
    this.timer = setTimeout(expire, this.ms);
    return cancellation.signal;
  }

  around<R>(body: () => R): R {
    return runInScope(withCancellation(this.cancellation as Cancellation, currentScope()), body);
  }

  exit(failure?: Failure): void {
    clearTimeout(this.timer);
    this.cancellation?.end();
    this.cancellation = undefined;
    pointIfDeadline(failure?.error);
  }
}
