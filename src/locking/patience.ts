import { checkChoice, checkCount, checkDelay } from '../core/options.js';
import type { Cancellation } from '../scope/cancellation.js';
import { waitFor, type StartWait } from '../scope/wait.js';
import { LockBusyError, LockTimeoutError } from './errors.js';

export interface WaitOptions<IfBusy = 'wait' | 'throw'> {
  /** Bounds the wait, never the holder: `LockTimeoutError`. @default no limit; 10 000 with a provider */
  readonly timeoutMs?: number;
  /** What to do when the lock is taken. `'throw'` gives `LockBusyError` at once. @default 'wait' */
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

/** How long one call is willing to wait. All its waits, for several keys or for a provider, share the limit. */
export class Patience {
  private readonly timeoutMs: number;
  private readonly maxWaiters: number;
  private startedAt: number | undefined;

  /** @param where Names the caller in error messages. */
  constructor(
    readonly where: string,
    { timeoutMs, ifBusy = 'wait', maxWaiters = Infinity }: WaitOptions<string>,
    private readonly cancellation: Cancellation | undefined,
    defaultMs = Infinity,
  ) {
    this.timeoutMs = timeoutMs ?? defaultMs;
    this.maxWaiters = ifBusy === 'wait' ? maxWaiters : 0;
  }

  /** A caller that waits for no holder still needs time for a provider to answer. */
  get limitMs(): number {
    return this.timeoutMs || REMOTE_WAIT_MS;
  }

  mayWaitBehind(waiting: number): boolean {
    return waiting < this.maxWaiters && this.timeoutMs > 0;
  }

  /** The error for a caller that may not wait. `lock` names the lock. */
  refusal(lock: string, waiting: number): Error {
    if (waiting < this.maxWaiters) return this.timeout(lock);
    const queue = this.maxWaiters > 0 ? `, and its queue is full (maxWaiters: ${this.maxWaiters})` : '';
    return new LockBusyError(`${this.where}: ${lock} is busy${queue}.`);
  }

  timeout(lock: string): Error {
    return new LockTimeoutError(`${this.where}: ${lock} was still busy after ${this.timeoutMs} ms.`);
  }

  wait<T>(start: StartWait<T>, timedOut: () => Error): Promise<T> {
    return waitFor(start, this.remainingMs(), timedOut, this.cancellation);
  }

  remainingMs(): number {
    if (this.timeoutMs === Infinity) return Infinity;
    const now = performance.now();
    this.startedAt ??= now;
    return Math.max(0, Math.ceil(this.limitMs - (now - this.startedAt)));
  }
}
