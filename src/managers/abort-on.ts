import { expected, reused } from '../core/misuse.js';
import type { Call, ContextManager } from '../core/protocol.js';
import { ignore, isObject } from '../core/thenable.js';
import { Cancellation, currentCancellation, withCancellation } from '../scope/cancellation.js';
import { currentScope, runInScope } from '../scope/storage.js';

/**
 * Aborts `currentSignal()` when `signal` aborts, so that waits for a lock end and transactions roll back. With
 * `undefined` it does nothing.
 *
 * @example
 * class Exports {
 *   @withContext(({ args: [, signal] }) => abortOn(signal))
 *   @locked({ key: ({ args: [id] }) => id })
 *   async run(id: string, signal?: AbortSignal): Promise<void> {}
 * }
 */
export function abortOn(signal: AbortSignal | undefined): ContextManager<void> {
  if (signal === undefined) return { enter: ignore, exit: ignore };
  if (!isObject(signal) || typeof signal.aborted !== 'boolean' || !('addEventListener' in signal)) {
    throw expected('abortOn', 'an AbortSignal or undefined', signal);
  }
  return new AbortOn(signal);
}

class AbortOn implements ContextManager<void> {
  private cancellation: Cancellation | undefined;
  private listener: SignalListener | undefined;

  constructor(private readonly signal: AbortSignal) {}

  enter(call?: Call): void {
    if (this.cancellation) throw reused('abortOn', call);
    this.listener = listeners.get(this.signal) ?? new SignalListener(this.signal);
    this.listener.blocks++;
    this.cancellation = new Cancellation(currentCancellation());
    this.cancellation.follow(this.listener.source);
  }

  around<R>(body: () => R): R {
    return runInScope(withCancellation(this.cancellation as Cancellation, currentScope()), body);
  }

  exit(): void {
    this.cancellation?.end();
    if (this.listener && --this.listener.blocks === 0) this.listener.stop();
    this.cancellation = this.listener = undefined;
  }
}

const listeners = /* @__PURE__ */ new WeakMap<AbortSignal, SignalListener>();

/**
 * The one listener that all blocks under a signal share. With a listener for each block, a crowd would take quadratic
 * time, since a signal compares each new listener with all that it has.
 */
class SignalListener {
  blocks = 0;
  private readonly check = (): void => {
    if (this.signal.aborted) this.source.abort(this.signal.reason);
  };
  readonly source: Cancellation = new Cancellation(undefined, this.check);

  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener('abort', this.check);
    listeners.set(signal, this);
  }

  stop(): void {
    this.signal.removeEventListener('abort', this.check);
    listeners.delete(this.signal);
  }
}
