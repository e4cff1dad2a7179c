/** What locks and transactions report to `context-decorators/diagnostics`. */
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
  | (TransactionEvent<'transaction.began'> & { readonly waitedMs: number })
  | (TransactionEvent<'transaction.refused'> & {
      readonly waitedMs: number;
      readonly reason: 'exhausted' | 'aborted' | 'failed';
    })
  | (TransactionEvent<'transaction.committed'> & { readonly openMs: number })
  | (TransactionEvent<'transaction.rolledBack'> & { readonly openMs: number })
  | (TransactionEvent<'transaction.unknown'> & { readonly openMs: number })
  | (TransactionEvent<'transaction.retried'> & { readonly retry: number });
