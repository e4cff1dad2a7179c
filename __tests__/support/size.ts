/** Whether this is `npm run test:full`. Child processes inherit the variable. */
export const isFullRun = process.env.FULL_TESTS === '1';

/** Chooses the size of a heavy test: `quick` for every day and for CI, `full` for `npm run test:full`. */
export function sized<T>(quick: T, full: T) {
  return isFullRun ? full : quick;
}
