import type { Failure } from '../core/protocol.js';
import { currentScope, expectScopes, lookUp, withEntry, type Scope } from './storage.js';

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
  /** Those that abort this one, and those that this one aborts. */
  private sources: Set<Cancellation> | undefined;
  private followers: Set<Cancellation> | undefined;
  private enclosing: Cancellation | undefined;

  /**
   * @param enclosing Aborts this one too.
   * @param poll Aborts this one if it is due. After a blocked event loop, the timer that would hasn't fired yet.
   */
  constructor(
    enclosing?: Cancellation,
    private poll?: () => void,
  ) {
    this.nestIn(enclosing);
  }

  get signal(): AbortSignal {
    const aborted = this.check();
    this.controller ??= new AbortController();
    if (aborted) this.controller.abort(aborted.error);
    return this.controller.signal;
  }

  /** The reason, if it is aborted as of now. */
  check(): Failure | undefined {
    if (this.aborted || this.hasEnded) return this.aborted;
    if (this.sources) this.pollSources();
    this.poll?.();
    return this.aborted;
  }

  /** In a loop, since async recursion nests blocks deeper than the stack allows. */
  abort(reason: unknown): void {
    const reached: Cancellation[] = [this];
    for (const each of reached) {
      if (each.aborted) continue;
      each.aborted = { error: reason };
      each.enclosing = undefined;
      each.followers?.forEach((follower) => reached.push(follower));
      each.listeners?.forEach((listener) => listener(reason));
      each.controller?.abort(reason);
    }
  }

  /** Gives the function that stops listening. */
  onAbort(listener: (reason: unknown) => void): () => void {
    const listeners = (this.listeners ??= new Set());
    listeners.add(listener);
    return () => listeners.delete(listener);
  }

  /** Aborts this one when `source` aborts, until `end`. */
  follow(source: Cancellation): void {
    if (this.hasEnded) return;
    const aborted = source.check();
    if (aborted) return this.abort(aborted.error);
    (this.sources ??= new Set()).add(source);
    (source.followers ??= new Set()).add(this);
  }

  end(): void {
    this.hasEnded = true;
    // It may hold a timer, which holds the scope before this one: a job that schedules itself would keep them all.
    this.poll = undefined;
    this.sources?.forEach((source) => source.followers?.delete(this));
    this.sources = undefined;
    if (this.followers && !this.aborted) this.handOver(this.followers);
  }

  /** Ends the block. If its signal was asked for, that still aborts with the enclosing one while it is in use. */
  endButForSignal(): void {
    this.end();
    const { controller, aborted } = this;
    const outer = controller && !aborted && this.inForce();
    if (outer) relayWeakly(new Cancellation(outer), controller);
  }

  /** Work that outlives a block stays aborted if the block was. Otherwise it answers to what enclosed that. */
  inForce(): Cancellation | undefined {
    if (!this.hasEnded || this.aborted) return this;
    let outer = this.enclosing;
    while (outer?.hasEnded && !outer.aborted) outer = outer.enclosing;
    return outer;
  }

  private nestIn(enclosing: Cancellation | undefined): void {
    this.enclosing = enclosing?.inForce();
    if (this.enclosing) this.follow(this.enclosing);
  }

  /** A block that outlives this one must still hear of those further out. */
  private handOver(followers: Set<Cancellation>): void {
    for (const follower of followers) {
      if (follower.enclosing !== this) continue;
      followers.delete(follower);
      follower.sources?.delete(this);
      follower.nestIn(this.enclosing);
    }
  }

  /** Outermost first, and each once: a transaction follows a lock that is nested in it. */
  private pollSources(): void {
    const found = new Set(this.sources);
    for (const each of found) each.sources?.forEach((source) => found.add(source));
    for (const each of [...found].reverse()) if (!each.aborted && !each.hasEnded) each.poll?.();
  }
}

let relays: FinalizationRegistry<Cancellation> | undefined;

/** Weakly, or a long-lived block would keep the signal of every call that was ever made inside it. */
function relayWeakly(relay: Cancellation, controller: AbortController): void {
  // The signal keeps its controller alive. A WeakMap would too, but its table never shrinks after a burst.
  Object.defineProperty(controller.signal, Symbol.for('context-decorators.controller'), {
    value: controller,
  });
  (relays ??= new FinalizationRegistry((unused) => unused.end())).register(controller, relay);
  const target = new WeakRef(controller);
  relay.onAbort((reason) => target.deref()?.abort(reason));
}

export function currentCancellation(scope = currentScope()): Cancellation | undefined {
  return (lookUp(CANCELLATION, scope) as Cancellation | undefined)?.inForce();
}

export function withCancellation(cancellation: Cancellation, scope: Scope | undefined): Scope {
  return withEntry(CANCELLATION, cancellation, scope);
}

/**
 * The signal of the enclosing contexts, if they have one. It aborts when a `deadline` passes, a lock is lost,
 * or a runner or task group fails. That changes nothing by itself: pass it to whatever should stop.
 *
 * @example
 * await within(deadline(2000), () => fetch('http://localhost:3000/', { signal: currentSignal() }));
 */
export function currentSignal(): AbortSignal | undefined {
  expectScopes();
  return currentCancellation()?.signal;
}
