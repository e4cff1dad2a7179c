/** The two exit stacks. An *entry* is an exit that is due. `unwind.ts` runs the entries. */
import { discard, isPromised, isRunner, SyncOnly, toManager, withoutVerdict } from './contexts.js';
import type { ValueOf } from './inference.js';
import { isAsyncFunction } from './kinds.js';
import { ContextError, expected } from './misuse.js';
import { checkType } from './options.js';
import type { AsyncContextManager, ContextManager, Failure } from './protocol.js';
import { andThen, ignore, isObject, NativePromise } from './thenable.js';
import { Exits, markUnwound, outcomeOf, takeAll, unwind, type Exit, type Outcome } from './unwind.js';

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

  /** Enters `context` now, returns its value, and exits it when the stack unwinds. */
  enterContext<C extends ContextManager | Disposable>(context: C): ValueOf<C>;
  enterContext(context: unknown): unknown {
    const where = 'ExitStack.enterContext';
    if (this.hasEnded) throw tooLate(where, context);
    const manager = new SyncOnly(stackable(context, where), where, USE_ASYNC_STACK);
    const value = manager.enter();
    this.exits.push(manager);
    return value;
  }

  /** Adds an exit without entering anything. Like any exit, it sees the failure and may suppress it. */
  push(exit: SyncExit['exit'] | SyncExit | Disposable): void {
    const where = 'ExitStack.push';
    if (this.hasEnded) throw tooLate(where, exit);
    this.exits.push(new SyncOnly(exitOnly(exit, where), where, USE_ASYNC_STACK));
  }

  /** Calls `fn(...args)` when the stack unwinds. It sees no failure, and can't suppress one. */
  callback<Args extends unknown[]>(fn: (...args: Args) => unknown, ...args: Args): void {
    const where = 'ExitStack.callback';
    if (this.hasEnded) throw tooLate(where);
    if (isAsyncFunction(fn)) throw new TypeError(`${where}: this function is async. ${USE_ASYNC_STACK}`);
    this.exits.push(new SyncOnly(calling(fn, args, where), where, USE_ASYNC_STACK));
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

  private unwindAll(failure?: Failure, result?: unknown): boolean {
    const outcome = outcomeOf(failure, result);
    // Every entry is synchronous, so there is no promise.
    void unwind(this.exits, outcome);
    return verdictOf(failure, outcome);
  }
}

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
  /** The unwinding waits for this. It fulfils when the next context has entered, or has failed to. */
  private arrival: Promise<void> | undefined;
  private onArrival: (() => void) | undefined;

  /** Enters `context`, returns its value, and exits it when the stack unwinds. */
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
    this.exits.push(toManager(exitOnly(exit, where), where));
  }

  /** Calls and awaits `fn(...args)` when the stack unwinds. It sees no failure, and can't suppress one. */
  callback<Args extends unknown[]>(fn: (...args: Args) => unknown, ...args: Args): void {
    const where = 'AsyncExitStack.callback';
    if (this.hasEnded) throw tooLate(where);
    this.exits.push(calling(fn, args, where));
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
      this.exits.push(manager);
      return value;
    });
  }
}

/** A branch of the body that outlives the block would otherwise add an entry that never exits. */
function tooLate(where: string, context?: unknown): ContextError {
  discard(context);
  return new ContextError(`${where}: the stack's block has ended. Await this work inside the block.`);
}

/** Returns `given` in the form that a stack can hold, or throws if it has none. */
function stackable(given: unknown, where: string): unknown {
  // A lock that isn't re-entrant also works without its scope.
  const isLock = isObject(given) && 'withoutAround' in given;
  const context = isLock ? (given as { withoutAround(): unknown }).withoutAround() : given;
  if (isObject(context) && (context.around || isRunner(context))) {
    throw new TypeError(
      `${where}: a runner, or a manager with around, must enclose its body, which a stack can't do. ` +
        `Use within(context, body).`,
    );
  }
  return context;
}

/** Turns an exit function, or an object with only `exit`, into a manager. */
function exitOnly(exit: unknown, where: string): unknown {
  if (typeof exit === 'function') return { enter: ignore, exit };
  if (isObject(exit)) {
    stackable(exit, where);
    if (typeof exit.exit === 'function') return { enter: ignore, exit: exit.exit.bind(exit) as unknown };
    if (Symbol.dispose in exit || Symbol.asyncDispose in exit) return exit;
  }
  throw expected(where, 'an exit function, a manager or a disposable', exit);
}

function calling<Args extends unknown[]>(
  fn: (...args: Args) => unknown,
  args: Args,
  where: string,
): AsyncContextManager {
  checkType(where, 'the callback', fn, 'function');
  return { enter: ignore, exit: () => withoutVerdict(fn(...args)) };
}

/** Returns or throws what a stack's `exit` should, once its entries have turned `given` into the outcome. */
function verdictOf(given: Failure | undefined, { failure }: Outcome): boolean {
  if (!failure) return given !== undefined;
  if (failure === given) return false;
  if (given) markUnwound(given, failure);
  throw failure.error;
}
