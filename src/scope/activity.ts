/** Where locks and transactions report to `context-decorators/diagnostics`. Times are those of `performance.now()`. */
import { shared } from './shared.js';

export interface CallState {
  /** `Class.method`. */
  readonly method: string;
  readonly since: number;
}

interface LockEvent<Type> {
  readonly type: Type;
  /** There is none for a keyless lock. It may hold personal data. */
  readonly key: string | undefined;
  /** The call that asked for the key, as `Class.method`. */
  readonly method: string;
}

interface TransactionEvent<Type> {
  readonly type: Type;
  /** The outermost call, as `Class.method`. */
  readonly method: string;
}

/**
 * What `observe` tells its listener.
 *
 * @example
 * const isTrouble = ({ type }: DiagnosticEvent) => type === 'lock.lost' || type === 'transaction.unknown';
 */
export type DiagnosticEvent =
  | (LockEvent<'lock.acquired'> & { readonly waitedMs: number })
  | (LockEvent<'lock.released'> & { readonly heldMs: number })
  | (LockEvent<'lock.lost'> & { readonly heldMs: number })
  | (LockEvent<'lock.refused'> & {
      readonly waitedMs: number;
      readonly reason: 'busy' | 'timeout' | 'unavailable' | 'deadlock' | 'aborted';
    })
  | (TransactionEvent<'transaction.committed'> & { readonly openMs: number })
  | (TransactionEvent<'transaction.rolledBack'> & { readonly openMs: number })
  | (TransactionEvent<'transaction.unknown'> & { readonly openMs: number })
  | (TransactionEvent<'transaction.retried'> & { readonly retry: number });

/** The async context of a call, other libraries' stores included. */
export interface Origin {
  runInAsyncScope(body: () => void): void;
}

export interface Observer {
  captureOrigin(): Origin;
  /** Runs no listener before it returns, so it is safe in the middle of a change. @param origin By default, here. */
  emit(event: DiagnosticEvent, origin?: Origin): void;
  /** Delivers at once what has been emitted. */
  flush(): void;
}

interface Activity {
  /** Attempts until their last hook has run, and calls that pause before a retry. */
  readonly transactions: Set<CallState>;
  /** The running calls that may retry. They count for `drain` also in the moment between an attempt and a pause. */
  retrying: number;
  /** There is one only while someone listens. */
  observer: Observer | undefined;
}

export const activity = shared('activity.v1', (): Activity => ({
  transactions: new Set(),
  retrying: 0,
  observer: undefined,
}));

/** Kept here too, since every lock asks for the observer. */
let known: Activity | undefined;

export function currentObserver(): Observer | undefined {
  return (known ??= activity.get()).observer;
}
