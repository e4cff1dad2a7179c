/** What the two exit stacks share. */
import { abandon, isRunner, withoutVerdict } from './contexts.js';
import { ContextError, expected } from './misuse.js';
import { checkType } from './options.js';
import type { AsyncContextManager, Failure } from './protocol.js';
import { ignore, isObject } from './thenable.js';
import { markUnwound, type Outcome } from './unwind.js';

/** A branch of the body that outlives the block would otherwise add an entry that never exits. */
export function tooLate(where: string, context?: unknown): ContextError {
  abandon(context);
  return new ContextError(`${where}: the stack's block has ended. Await this work inside the block.`);
}

export function stackable(context: unknown, where: string): unknown {
  if (isObject(context) && (context.around || isRunner(context))) {
    throw new TypeError(
      `${where}: a runner, or a manager with around, must enclose its body, which a stack can't do. ` +
        `Use within(context, body).`,
    );
  }
  return context;
}

/** Gives an exit function, or an object with only `exit`, the shape of a manager. */
export function exitOnly(exit: unknown, where: string): unknown {
  if (typeof exit === 'function') return { enter: ignore, exit };
  if (isObject(exit)) {
    stackable(exit, where);
    if (typeof exit.exit === 'function') return { enter: ignore, exit: exit.exit.bind(exit) as unknown };
    if (Symbol.dispose in exit || Symbol.asyncDispose in exit) return exit;
  }
  throw expected(where, 'an exit function, a manager or a disposable', exit);
}

export function calling<Args extends unknown[]>(
  fn: (...args: Args) => unknown,
  args: Args,
  where: string,
): AsyncContextManager {
  checkType(where, 'the callback', fn, 'function');
  return { enter: ignore, exit: () => withoutVerdict(fn(...args)) };
}

export function verdictOf(given: Failure | undefined, { failure }: Outcome): boolean {
  if (!failure) return given !== undefined;
  if (failure === given) return false;
  if (given) markUnwound(given, failure);
  throw failure.error;
}
