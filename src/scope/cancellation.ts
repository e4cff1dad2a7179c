import type { Failure } from '../core/protocol.js';
import { currentScope, lookUp, withEntry, type Scope } from './storage.js';

const CANCELLATION = Symbol.for('context-decorators.cancellation');

/**
 * The state behind `currentSignal()`. An `AbortController` costs more than a whole locked call, so there is
 * none until someone asks for the signal.
 */
export class Cancellation {
  private aborted: Failure | undefined;
  private hasEnded = false;
  private controller: AbortController | undefined;
  private listeners: Set<(reason: unknown) => void> | undefined;
  private readonly sources = new Map<Cancellation, () => void>();

  /**
   * @param enclosing Aborts this one too.
   * @param poll Aborts this one if it is due. After a blocked event loop, the timer that would hasn't fired yet.
   */
  constructor(
    private enclosing?: Cancellation,
    private readonly poll?: () => void,
  ) {
    if (!enclosing) return;
    this.follow(enclosing);
    // Unlinks those that have ended, which a job that schedules itself would pile up.
    enclosing.enclosing = enclosing.enclosing?.inForce();
  }

  get signal(): AbortSignal {
    const aborted = this.check();
    this.controller ??= new AbortController();
    if (aborted) this.controller.abort(aborted.error);
    return this.controller.signal;
  }

  /** The reason, if it is aborted as of now. */
  check(): Failure | undefined {
    if (!this.aborted && !this.hasEnded) {
      for (const source of this.sources.keys()) source.check();
      this.poll?.();
    }
    return this.aborted;
  }

  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = { error: reason };
    this.listeners?.forEach((listener) => listener(reason));
    this.controller?.abort(reason);
  }

  /** Gives the function that stops listening. */
  onAbort(listener: (reason: unknown) => void): () => void {
    const listeners = (this.listeners ??= new Set());
    listeners.add(listener);
    return () => listeners.delete(listener);
  }

  /** Aborts this one when `source` aborts, until `end`. */
  follow(source: Cancellation): void {
    if (this.hasEnded || this.sources.has(source)) return;
    const aborted = source.check();
    if (aborted) this.abort(aborted.error);
    else
      this.sources.set(
        source,
        source.onAbort((reason) => this.abort(reason)),
      );
  }

  end(): void {
    this.hasEnded = true;
    for (const stopListening of this.sources.values()) stopListening();
    this.sources.clear();
  }

  /** Work that outlives a block stays aborted if the block was. Otherwise it answers to what enclosed that. */
  inForce(): Cancellation | undefined {
    return this.hasEnded && !this.aborted ? this.enclosing?.inForce() : this;
  }
}

export function currentCancellation(scope = currentScope()): Cancellation | undefined {
  return (lookUp(CANCELLATION, scope) as Cancellation | undefined)?.inForce();
}

export function withCancellation(cancellation: Cancellation, scope: Scope | undefined): Scope {
  return withEntry(CANCELLATION, cancellation, scope);
}

/**
 * The signal of the enclosing contexts, if they have one. It aborts when a `deadline` passes or a lock is
 * lost. That changes nothing by itself: pass it to whatever should stop.
 *
 * @example
 * await within(deadline(2000), () => fetch('http://localhost:3000/', { signal: currentSignal() }));
 */
export function currentSignal(): AbortSignal | undefined {
  return currentCancellation()?.signal;
}
