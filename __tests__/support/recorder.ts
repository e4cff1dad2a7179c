/** Managers that write what happens to them into one ordered log. */
import type { AsyncContextManager, ContextManager, Failure } from 'context-decorators';

export function labelOf(error: unknown) {
  return error instanceof Error ? error.message : String(error);
}

export function fail(error: unknown): never {
  throw typeof error === 'string' ? new Error(error) : error;
}

/** What `action` throws. It is an error if it throws nothing. */
export function thrownBy(action: () => unknown): unknown {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Expected it to throw.');
}

type OnExit = (failure?: Failure, result?: unknown) => unknown;

export function recorder() {
  const log: string[] = [];

  /** Its value is `name`, and its verdict is what `onExit` gives. */
  const manager = (name: string, onExit?: OnExit): ContextManager<string> => ({
    enter() {
      log.push(`enter ${name}`);
      return name;
    },
    exit(failure, result) {
      log.push(`exit ${name} ${failure ? labelOf(failure.error) : 'ok'}`);
      return onExit?.(failure, result) as boolean | undefined;
    },
  });

  /** The same, but it waits before each step, so a caller that doesn't wait spoils the order of the log. */
  const asyncManager = (name: string, onExit?: OnExit) => {
    const inner = manager(name, onExit);
    return {
      enter: async () => pause().then(() => inner.enter()),
      exit: async (failure?: Failure, result?: unknown) => pause().then(() => inner.exit(failure, result)),
    } satisfies AsyncContextManager<string>;
  };

  const disposable = (name: string) => ({ [Symbol.dispose]: () => void log.push(`dispose ${name}`) });

  const asyncDisposable = (name: string) => ({
    [Symbol.asyncDispose]: async () => pause().then(() => void log.push(`dispose ${name}`)),
  });

  return { log, manager, asyncManager, disposable, asyncDisposable };
}

/** Waits for more ticks than the engine spends between two steps. */
export async function pause() {
  for (let tick = 0; tick < 8; tick++) await Promise.resolve();
}
