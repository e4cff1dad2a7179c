import type { Lease } from '../../locking/provider.js';

/** One advisory lock that a session holds or is asking for. */
export class SessionLease implements Lease {
  /** Made only when it is read, since it is costly. It is an own property, so `{ ...lease }` keeps it. */
  declare readonly signal: AbortSignal;
  private controller: AbortController | undefined;
  private listener: ((cause: unknown) => void) | undefined;
  private loss: { readonly cause: unknown } | undefined;

  private static readonly signalProperty = {
    enumerable: true,
    get(this: SessionLease): AbortSignal {
      this.controller ??= new AbortController();
      if (this.loss) this.controller.abort(this.loss.cause);
      return this.controller.signal;
    },
  };

  constructor(
    public release: () => Promise<void>,
    readonly confirm: () => Promise<void>,
  ) {
    Object.defineProperty(this, 'signal', SessionLease.signalProperty);
  }

  onLoss(listener: (cause: unknown) => void): () => void {
    this.listener = listener;
    return () => {
      if (this.loss) listener(this.loss.cause);
    };
  }

  lose(cause: unknown): void {
    if (this.loss) return;
    this.loss = { cause };
    this.controller?.abort(cause);
    this.listener?.(cause);
  }
}
