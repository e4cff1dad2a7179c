import { isPromised, toManager, type Manager } from './contexts.js';
import type { ValueOf } from './inference.js';
import type { AsyncContextManager, Failure } from './protocol.js';
import { calling, exitOnly, stackable, tooLate, verdictOf } from './stack-entries.js';
import { andThen, NativePromise } from './thenable.js';
import { Exits, outcomeOf, takeAll, unwind, type Exit } from './unwind.js';

type AsyncEntry = AsyncContextManager | Disposable | AsyncDisposable;

/**
 * An `ExitStack` that also takes async and promised contexts.
 *
 * @example
 * import { open } from 'node:fs/promises';
 * await within(new AsyncExitStack(), async (stack) => {
 *   const files = [];
 *   for (const path of ['a.txt', 'b.txt']) files.push(await stack.enterContext(open(path)));
 * });
 */
export class AsyncExitStack {
  private exits = new Exits();
  private hasEnded = false;
  private entering = 0;
  /** While it unwinds, fulfils when the next entry has entered or failed to. */
  private arrival: Promise<void> | undefined;
  private onArrival: (() => void) | undefined;

  /** Enters `context`, gives its value, and exits it when the stack unwinds. */
  enterContext<C extends AsyncEntry | PromiseLike<AsyncEntry>>(context: C): Promise<ValueOf<C>>;
  async enterContext(context: unknown): Promise<unknown> {
    this.entering++;
    try {
      return await this.enterAndPush(context);
    } finally {
      this.entering--;
      this.arrival = undefined;
      this.onArrival?.();
    }
  }

  /** Adds an exit without entering anything. Like any exit, it sees the failure and may suppress it. */
  push(exit: Exit | { exit: Exit } | Disposable | AsyncDisposable): void {
    const where = 'AsyncExitStack.push';
    if (this.hasEnded) throw tooLate(where, exit);
    this.add(toManager(exitOnly(exit, where), where));
  }

  /** Calls and awaits `fn(...args)` when the stack unwinds. It sees no failure, and can't suppress one. */
  callback<Args extends unknown[]>(fn: (...args: Args) => unknown, ...args: Args): void {
    const where = 'AsyncExitStack.callback';
    if (this.hasEnded) throw tooLate(where);
    this.add(calling(fn, args, where));
  }

  /** Moves every entry to a new stack, so that none of them exits with this one. */
  popAll(): AsyncExitStack {
    const stack = new AsyncExitStack();
    stack.exits = takeAll(this.exits);
    return stack;
  }

  /** Unwinds now, with no failure. The stack can be used again. */
  async close(): Promise<void> {
    await this.unwindAll(false);
  }

  enter(): this {
    this.hasEnded = false;
    return this;
  }

  async exit(failure?: Failure, result?: unknown): Promise<boolean | void> {
    return this.unwindAll(true, failure, result);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.exit();
  }

  private add(manager: Manager): void {
    this.exits.push(manager, manager.exit);
  }

  private async unwindAll(endsBlock: boolean, failure?: Failure, result?: unknown): Promise<boolean> {
    const outcome = outcomeOf(failure, result);
    // When one branch of a `Promise.all` fails, the others are still entering. Each may need what an earlier
    // one holds, so they exit as they arrive.
    while (this.exits.innermost || this.entering > 0) {
      if (this.exits.innermost) await unwind(this.exits, outcome);
      else await (this.arrival ??= new NativePromise((resolve) => (this.onArrival = resolve)));
    }
    this.hasEnded ||= endsBlock;
    return verdictOf(failure, outcome);
  }

  private async enterAndPush(context: unknown): Promise<unknown> {
    const where = 'AsyncExitStack.enterContext';
    if (this.hasEnded) throw tooLate(where, context);
    const manager = toManager(stackable(isPromised(context) ? await context : context, where), where);
    // No tick may pass after a sync `enter`: entries made meanwhile would exit in the wrong order.
    return andThen(manager.enter(), (value) => {
      this.add(manager);
      return value;
    });
  }
}
