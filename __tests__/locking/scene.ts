/** Calls whose bodies run until the test ends them, and which write what happens into one ordered log. */
import { within, type AsyncContextManager, type Context } from 'context-decorators';
import { snapshot } from 'context-decorators/diagnostics';
import { flush, gate } from '../support/gate.js';

export function scene() {
  const log: string[] = [];
  const errors: Record<string, Error> = {};
  const gates = new Map<string, ReturnType<typeof gate<void>>>();
  const gateOf = (name: string) => {
    if (!gates.has(name)) gates.set(name, gate());
    return gates.get(name) as ReturnType<typeof gate<void>>;
  };

  /** Stays until `finish(name)`, then does `last`. */
  async function body(name: string, last?: () => unknown) {
    log.push(`${name} in`);
    await gateOf(name);
    await last?.();
    log.push(`${name} out`);
  }

  /** Logs the call's error, if it has one, and keeps it in `errors`. */
  function watch(name: string, call: unknown) {
    (call as Promise<unknown>).catch((error: unknown) => {
      errors[name] = error as Error;
      log.push(`${name} ${errors[name].name}`);
    });
  }

  function start(name: string, context: Context | readonly AsyncContextManager[], last?: () => unknown) {
    watch(
      name,
      within(context, () => body(name, last)),
    );
  }

  async function finish(...names: string[]) {
    await flush();
    for (const name of names) {
      gateOf(name).open();
      await flush();
    }
  }

  return { log, errors, body, watch, start, finish };
}

export async function elapse(ms: number) {
  await jest.advanceTimersByTimeAsync(ms);
  await flush();
}

/** Gives each test a fake clock, and fails it if it leaves a timer running or a key of the process in use. */
export function useFakeClockAndCheckForLeaks() {
  beforeEach(() => {
    jest.useFakeTimers();
  });
  afterEach(async () => {
    await flush();
    const left = { timers: jest.getTimerCount(), locks: snapshot().locks.filter(({ heldBy }) => heldBy) };
    // First, or a spy on a timer function would put the fake one back.
    jest.restoreAllMocks();
    jest.useRealTimers();
    expect(left).toEqual({ timers: 0, locks: [] });
  });
}
