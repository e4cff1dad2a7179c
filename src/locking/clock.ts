import { currentObserver } from '../scope/activity.js';

/** Readings that are closer than this belong to one burst. */
const BURST_GAP_MS = 0.1;
/** The first readings of a burst are all exact. After those, one in `STRIDE` is. */
const [EXACT, STRIDE] = [128, 16];

let last = 0;
let inBurst = 0;
let isEndDue = false;

/**
 * `performance.now()` for the start of a hold or a wait. Reading the clock is a fifth of the cost of a free lock, so
 * unless someone listens, a tight loop of locks shares its readings. A time is then too early by what ran since, until
 * the next turn of the event loop.
 */
export function now(): number {
  return ++inBurst > EXACT && inBurst % STRIDE !== 0 && !currentObserver() ? last : read();
}

function read(): number {
  const time = performance.now();
  // A clock that stands still is a coarse or a fake one.
  if (time === last || time - last > BURST_GAP_MS) inBurst = 0;
  else if (inBurst === EXACT && !isEndDue) {
    isEndDue = true;
    (setTimeout(endBurst, 0) as { unref?(): unknown }).unref?.();
  }
  return (last = time);
}

function endBurst(): void {
  inBurst = 0;
  isEndDue = false;
}
