import type { Cancellation } from './cancellation.js';

/** Begins a wait, and gives the function that withdraws from it. It must not settle before it returns. */
export type StartWait<T> = (resolve: (value: T) => void, reject: (error: unknown) => void) => () => void;

/** A wait that ends after `ms`, with `timedOut()`, or at an abort, with its reason. It leaves nothing behind. */
export function waitFor<T>(
  start: StartWait<T>,
  ms: number,
  timedOut: () => unknown,
  cancellation: Cancellation | undefined,
): Promise<T> {
  if (ms === Infinity && !cancellation) return new Promise(start);
  return new Promise((resolve, reject) => {
    const aborted = cancellation?.check();
    if (aborted) throw aborted.error;

    const settling =
      <V>(settle: (value: V) => void) =>
      (value: V): void => {
        clearTimeout(timer);
        stopListening?.();
        settle(value);
      };
    const withdraw = start(settling(resolve), settling(reject));
    const giveUp = settling((error) => {
      withdraw();
      reject(error);
    });
    const timer = ms === Infinity ? undefined : setTimeout(() => giveUp(timedOut()), ms);
    const stopListening = cancellation?.onAbort(giveUp);
  });
}
