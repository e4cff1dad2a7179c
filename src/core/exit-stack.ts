import type { Manager } from './contexts.js';
import type { ValueOf } from './inference.js';
import { isAsyncFunction } from './kinds.js';
import type { ContextManager, Failure } from './protocol.js';
import { calling, exitOnly, stackable, tooLate, verdictOf } from './stack-entries.js';
import { SyncOnly } from './sync-only.js';
import { Exits, outcomeOf, takeAll, unwind } from './unwind.js';

type SyncExit = Pick<ContextManager, 'exit'>;

const USE_ASYNC_STACK = 'Use an AsyncExitStack.';

/**
 * Holds a number of contexts that is known only at run time, and exits them in reverse order.
 *
 * @example
 * within(new ExitStack(), (stack) => {
 *   for (const name of ['a', 'b']) stack.enterContext(stopwatch({ label: name }));
 *   stack.callback(console.log, 'runs first');
 * });
 */
export class ExitStack {
  private exits = new Exits();
  private hasEnded = false;

  /** Enters `context` now, gives its value, and exits it when the stack unwinds. */
  enterContext<C extends ContextManager | Disposable>(context: C): ValueOf<C>;
  enterContext(context: unknown): unknown {
    const where = 'ExitStack.enterContext';
    if (this.hasEnded) throw tooLate(where, context);
    const manager = new SyncOnly(stackable(context, where), where, USE_ASYNC_STACK);
    const value = manager.enter();
    this.add(manager);
    return value;
  }

  /** Adds an exit without entering anything. Like any exit, it sees the failure and may suppress it. */
  push(exit: SyncExit['exit'] | SyncExit | Disposable): void {
    const where = 'ExitStack.push';
    if (this.hasEnded) throw tooLate(where, exit);
    this.add(new SyncOnly(exitOnly(exit, where), where, USE_ASYNC_STACK));
  }

  /** Calls `fn(...args)` when the stack unwinds. It sees no failure, and can't suppress one. */
  callback<Args extends unknown[]>(fn: (...args: Args) => unknown, ...args: Args): void {
    const where = 'ExitStack.callback';
    if (this.hasEnded) throw tooLate(where);
    if (isAsyncFunction(fn)) throw new TypeError(`${where}: this function is async. ${USE_ASYNC_STACK}`);
    this.add(new SyncOnly(calling(fn, args, where), where, USE_ASYNC_STACK));
  }

  /** Moves every entry to a new stack, so that none of them exits with this one. */
  popAll(): ExitStack {
    const stack = new ExitStack();
    stack.exits = takeAll(this.exits);
    return stack;
  }

  /** Unwinds now, with no failure. The stack can be used again. */
  close(): void {
    this.unwindAll();
  }

  enter(): this {
    this.hasEnded = false;
    return this;
  }

  exit(failure?: Failure, result?: unknown): boolean | void {
    try {
      return this.unwindAll(failure, result);
    } finally {
      this.hasEnded = true;
    }
  }

  [Symbol.dispose](): void {
    this.exit();
  }

  private add(manager: Manager): void {
    this.exits.push(manager, manager.exit);
  }

  private unwindAll(failure?: Failure, result?: unknown): boolean {
    const outcome = outcomeOf(failure, result);
    // Every entry is held to being synchronous, so there is no promise.
    void unwind(this.exits, outcome);
    return verdictOf(failure, outcome);
  }
}
