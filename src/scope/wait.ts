import { ignore, NativePromise } from '../core/thenable.js';
import { Cancellation } from './cancellation.js';

/**
 * After a blocked event loop, timers run before the answers that have arrived meanwhile are read. So a timer that is
 * later than this lets the loop go round once more.
 */
const LATE_MS = 2;

/**
 * Clears a timer that nearly every call sets. Node keeps a list of timers for each duration. It drops that list with its
 * last referenced timer, and building it again costs more than the timer itself. A browser's timer is a number.
 */
export function stopTimer(timer: ReturnType<typeof setTimeout> | undefined): void {
  (timer as { unref?(): unknown } | undefined)?.unref?.();
  clearTimeout(timer);
}

export function pause(ms: number): Promise<void> {
  return new NativePromise((resolve) => setTimeout(resolve, ms));
}

/** Begins a wait, and returns the function that withdraws from it. It must not settle before it returns. */
export type StartWait<T> = (resolve: (value: T) => void, reject: (error: unknown) => void) => () => void;

/** Runs a wait. It rejects with `timedOut()` after `ms`, or with an abort's reason, and leaves no timer or listener. */
export function waitFor<T>(
  start: StartWait<T>,
  ms: number,
  timedOut: () => unknown,
  cancellation?: Cancellation,
): Promise<T> {
  if (ms === Infinity && !cancellation) return new NativePromise(start);
  return new NativePromise((resolve, reject) => {
    // The wait has its own cancellation. If it outlives the given one, an abort further out must still end it.
    const own = cancellation && new Cancellation(cancellation);
    let timer: ReturnType<typeof setTimeout> | undefined;
    let stopListening: (() => void) | undefined;
    const settling =
      <V>(settle: (value: V) => void) =>
      (value: V): void => {
        stopTimer(timer);
        stopListening?.();
        own?.end();
        settle(value);
      };
    const fail = settling(reject);

    try {
      const aborted = own?.check();
      if (aborted) throw aborted.error;
      const withdraw = start(settling(resolve), fail);
      const giveUp = (error: unknown): void => {
        withdraw();
        fail(error);
      };
      if (ms !== Infinity) {
        const expire = (): void => giveUp(timedOut());
        const lateAt = performance.now() + ms + LATE_MS;
        timer = setTimeout(
          () => (performance.now() > lateAt ? (timer = setTimeout(expire, 0)) : expire()),
          ms,
        );
      }
      stopListening = own?.onAbort(giveUp);
    } catch (error) {
      fail(error);
    }
  });
}

/** `waitFor`, for a promise: settles as `pending` does, unless the time passes or the abort comes first. */
export function withTimeLimit<T>(
  pending: PromiseLike<T>,
  ms: number,
  timedOut: () => unknown,
  cancellation?: Cancellation,
): Promise<T> {
  // After an abort that has come already, nothing else would handle its rejection.
  if (cancellation) pending.then(undefined, ignore);
  return waitFor((resolve, reject) => (pending.then(resolve, reject), ignore), ms, timedOut, cancellation);
}
