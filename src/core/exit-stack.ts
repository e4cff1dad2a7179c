import { isPromised, isRunner, toManager } from './contexts.js';
import type { ValueOf } from './inference.js';
import { expected } from './misuse.js';
import { checkType } from './options.js';
import type { AsyncContextManager, ContextManager, Failure } from './protocol.js';
import { SyncOnly } from './sync-only.js';
import { andThen, ignore, isAsyncFunction, isObject } from './thenable.js';
import { markUnwound, outcomeOf, unwind, type Exit, type Outcome } from './unwind.js';

type AsyncEntry = AsyncContextManager | Disposable | AsyncDisposable;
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
  private exits: Exit[] = [];

  /** Enters `context` now, gives its value, and exits it when the stack unwinds. */
  enterContext<C extends ContextManager | Disposable>(context: C): ValueOf<C>;
  enterContext(context: unknown): unknown {
    const where = 'ExitStack.enterContext';
    const manager = new SyncOnly(stackable(context, where), where, USE_ASYNC_STACK);
    const value = manager.enter();
    this.exits.push(manager);
    return value;
  }

  /** Adds an exit without entering anything. Like any exit, it sees the failure and may suppress it. */
  push(exit: SyncExit['exit'] | SyncExit | Disposable): void {
    const where = 'ExitStack.push';
    this.exits.push(new SyncOnly(exitOnly(exit, where), where, USE_ASYNC_STACK));
  }

  /** Calls `fn(...args)` when the stack unwinds. It sees no failure, and can't suppress one. */
  callback<Args extends unknown[]>(fn: (...args: Args) => unknown, ...args: Args): void {
    const where = 'ExitStack.callback';
    if (isAsyncFunction(fn)) throw new TypeError(`${where}: this function is async. ${USE_ASYNC_STACK}`);
    this.exits.push(new SyncOnly(calling(fn, args, where), where, USE_ASYNC_STACK));
  }

  /** Moves every entry to a new stack, so that none of them exits with this one. */
  popAll(): ExitStack {
    const stack = new ExitStack();
    stack.exits = this.exits.splice(0);
    return stack;
  }

  /** Unwinds now, with no failure. */
  close(): void {
    this.exit();
  }

  enter(): this {
    return this;
  }

  exit(failure?: Failure, result?: unknown): boolean | void {
    const outcome = outcomeOf(failure, result);
    // Every entry is held to being synchronous, so there is no promise.
    void unwind(this.exits, outcome);
    return verdictOf(failure, outcome);
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/**
 * An {@link ExitStack} that also takes async and promised contexts.
 *
 * @example
 * import { open } from 'node:fs/promises';
 * await within(new AsyncExitStack(), async (stack) => {
 *   const files = [];
 *   for (const path of ['a.txt', 'b.txt']) files.push(await stack.enterContext(open(path)));
 * });
 */
export class AsyncExitStack {
  private exits: Exit[] = [];
  private readonly entering = new Set<Promise<unknown>>();

  /** Enters `context`, gives its value, and exits it when the stack unwinds. */
  enterContext<C extends AsyncEntry | PromiseLike<AsyncEntry>>(context: C): Promise<ValueOf<C>>;
  async enterContext(context: unknown): Promise<unknown> {
    const entry = this.enterAndPush(context);
    this.entering.add(entry);
    try {
      return await entry;
    } finally {
      this.entering.delete(entry);
    }
  }

  /** Adds an exit without entering anything. Like any exit, it sees the failure and may suppress it. */
  push(exit: Exit['exit'] | Exit | Disposable | AsyncDisposable): void {
    const where = 'AsyncExitStack.push';
    this.exits.push(toManager(exitOnly(exit, where), where));
  }

  /** Calls and awaits `fn(...args)` when the stack unwinds. It sees no failure, and can't suppress one. */
  callback<Args extends unknown[]>(fn: (...args: Args) => unknown, ...args: Args): void {
    this.exits.push(calling(fn, args, 'AsyncExitStack.callback'));
  }

  /** Moves every entry to a new stack, so that none of them exits with this one. */
  popAll(): AsyncExitStack {
    const stack = new AsyncExitStack();
    stack.exits = this.exits.splice(0);
    return stack;
  }

  /** Unwinds now, with no failure. */
  async close(): Promise<void> {
    await this.exit();
  }

  enter(): this {
    return this;
  }

  async exit(failure?: Failure, result?: unknown): Promise<boolean | void> {
    // When one branch of a `Promise.all` fails, the others are still entering, and would never exit.
    while (this.entering.size > 0) await Promise.allSettled(this.entering);
    const outcome = outcomeOf(failure, result);
    await unwind(this.exits, outcome);
    return verdictOf(failure, outcome);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private async enterAndPush(context: unknown): Promise<unknown> {
    const where = 'AsyncExitStack.enterContext';
    const manager = toManager(stackable(isPromised(context) ? await context : context, where), where);
    // No tick may pass after a sync `enter`: entries made meanwhile would exit in the wrong order.
    return andThen(manager.enter(), (value) => {
      this.exits.push(manager);
      return value;
    });
  }
}

function stackable(context: unknown, where: string): unknown {
  if (isRunner(context) || (isObject(context) && context.around)) {
    throw new TypeError(
      `${where}: a runner, or a manager with around, must enclose its body, which a stack can't do. ` +
        `Use within(context, body).`,
    );
  }
  return context;
}

/** Gives an exit function, or an object with only `exit`, the shape of a manager. */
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
  return { enter: ignore, exit: () => andThen(fn(...args), ignore) as undefined };
}

function verdictOf(given: Failure | undefined, { failure }: Outcome): boolean {
  if (!failure) return given !== undefined;
  if (failure === given) return false;
  if (given) markUnwound(given, failure);
  throw failure.error;
}
