import { checkChoice, checkCount, checkDelay, checkOptional } from '../core/options.js';

export interface WaitOptions<IfBusy = 'wait' | 'throw'> {
  /** Bounds the wait, never the holder: `LockTimeoutError`. @default no limit; 10 000 with a provider */
  readonly timeoutMs?: number;
  /** What to do when the lock is taken. `'throw'` throws `LockBusyError` at once. @default 'wait' */
  readonly ifBusy?: IfBusy;
  /** With this many waiting in the process already, a caller gets `LockBusyError`. @default no limit */
  readonly maxWaiters?: number;
}

export const WAIT_OPTIONS: readonly string[] = ['timeoutMs', 'ifBusy', 'maxWaiters'];

/** The default limit on a wait that depends on another process. */
export const REMOTE_WAIT_MS = 10_000;

export function checkWaitOptions(
  where: string,
  options: WaitOptions<string>,
  ifBusyChoices = ['wait', 'throw'],
): void {
  const { timeoutMs = Infinity, maxWaiters = Infinity, ifBusy } = options;
  if (timeoutMs !== Infinity) checkDelay(where, 'timeoutMs', timeoutMs);
  if (maxWaiters !== Infinity) checkCount(where, 'maxWaiters', maxWaiters);
  checkChoice(where, 'ifBusy', ifBusy, ifBusyChoices);
}

export function maxWaitersOf({ ifBusy = 'wait', maxWaiters = Infinity }: WaitOptions<string>): number {
  return ifBusy === 'wait' ? maxWaiters : 0;
}

export interface LockOptions<IfBusy = 'wait' | 'throw'> extends WaitOptions<IfBusy> {
  /** Readers run together, and a writer alone. @default 'write' */
  readonly mode?: 'read' | 'write';
  /**
   * Whether a call made inside the holder goes through. `false` is cheaper and fits on an exit stack, but the body
   * has no signal or token from this lock. @default true
   */
  readonly reentrant?: boolean;
  /** The key stays taken for at least this long, also after a failure. The call still returns when its body ends. */
  readonly minHoldMs?: number;
  /** After this long the lock is lost: the signal aborts, the key passes on, and the call fails. @default no limit */
  readonly maxHoldMs?: number;
  /** Gets the error of a release that failed after a good body. @default a line to `console.error` */
  readonly onReleaseError?: (error: unknown, key: string) => unknown;
}

export const LOCK_OPTIONS: readonly string[] = [
  'provider',
  'mode',
  ...WAIT_OPTIONS,
  'reentrant',
  'minHoldMs',
  'maxHoldMs',
  'onReleaseError',
];

export function checkLockOptions(
  where: string,
  options: LockOptions<string>,
  ifBusyChoices?: string[],
): void {
  checkWaitOptions(where, options, ifBusyChoices);
  checkChoice(where, 'mode', options.mode, ['read', 'write']);
  checkOptional(where, 'reentrant', options.reentrant, 'boolean');
  checkOptional(where, 'onReleaseError', options.onReleaseError, 'function');
  const { minHoldMs = 0, maxHoldMs = Infinity } = options;
  checkDelay(where, 'minHoldMs', minHoldMs);
  if (maxHoldMs !== Infinity) checkDelay(where, 'maxHoldMs', maxHoldMs, 1);
  if (maxHoldMs < minHoldMs) {
    throw new RangeError(
      `${where}: expected maxHoldMs to be at least minHoldMs (${minHoldMs}), got ${maxHoldMs}.`,
    );
  }
}
