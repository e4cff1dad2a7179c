import { checkOptional } from '../core/options.js';
import { checkWaitOptions, WAIT_OPTIONS, type WaitOptions } from './patience.js';

export interface LockOptions<IfBusy = 'wait' | 'throw'> extends WaitOptions<IfBusy> {
  /**
   * Whether a call made inside the holder goes through. `false` opens no async-local scope: it is cheaper, and
   * the body has no signal, token or deadlock detection from this lock. @default true
   */
  readonly reentrant?: boolean;
  /** Gets the error of a release that failed after a good body. @default a line to `console.error` */
  readonly onReleaseError?: (error: unknown, key: string) => unknown;
}

export const LOCK_OPTIONS: readonly string[] = ['provider', ...WAIT_OPTIONS, 'reentrant', 'onReleaseError'];

export function checkLockOptions(
  where: string,
  options: LockOptions<string>,
  ifBusyChoices?: string[],
): void {
  checkWaitOptions(where, options, ifBusyChoices);
  checkOptional(where, 'reentrant', options.reentrant, 'boolean');
  checkOptional(where, 'onReleaseError', options.onReleaseError, 'function');
}
