/**
 * A *cancellation* is the state behind one block's `currentSignal()`. It *follows* its *sources*: when one of them
 * aborts, so does it. The first source is the cancellation of the enclosing block.
 *
 * An `AbortController` costs more than a whole locked call, so there is none until someone asks for the signal.
 */
import type { Failure } from './protocol.js';

export class Cancellation {
  private aborted: Failure | undefined;
  private hasEnded = false;
  private controller: AbortController | undefined;
  private listeners: Set<(reason: unknown) => void> | undefined;
  private sources: Set<Cancellation> | undefined;
  private followers: Set<Cancellation> | undefined;
  private enclosing: Cancellation | undefined;
  /** The cached result of `findPolled`. */
  private polled: readonly Cancellation[] | undefined;

  /**
   * @param enclosing Aborts this one too.
   * @param poll Runs at each `check`, and aborts this one if that is due. A blocked event loop delays the timers.
   * @param dueAt When `poll` will abort it, if that is known in advance.
   */
  constructor(
    enclosing?: Cancellation,
    private poll?: () => void,
    private readonly dueAt?: number,
  ) {
    this.nestIn(enclosing);
  }

  get signal(): AbortSignal {
    const aborted = this.check();
    this.controller ??= new AbortController();
    if (aborted) this.controller.abort(aborted.error);
    return this.controller.signal;
  }

  /** Returns the reason, if it is aborted as of now. */
  check(): Failure | undefined {
    if (this.aborted || this.hasEnded) return this.aborted;
    if (!this.sources) this.poll?.();
    else for (const each of (this.polled ??= this.findPolled())) if (!each.aborted) each.poll?.();
    return this.aborted;
  }

  /** This uses a loop, since async recursion can nest blocks deeper than the stack allows. */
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

  /** Returns the function that stops listening. */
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
    this.forgetPolled();
  }

  end(): void {
    this.hasEnded = true;
    // Drop the poll. It may hold a timer and thereby a scope, which a job that schedules itself would pile up.
    this.poll = undefined;
    this.forgetPolled();
    this.sources?.forEach((source) => source.followers?.delete(this));
    this.sources = undefined;
    if (this.followers && !this.aborted) this.handOver(this.followers);
  }

  /** Like `end`, but a signal that was handed out still aborts with the enclosing block, for as long as it is in use. */
  endButForSignal(): void {
    this.end();
    const { controller, aborted } = this;
    const outer = controller && !aborted && this.inForce();
    if (outer) relayWeakly(new Cancellation(outer), controller);
  }

  /** Returns the cancellation for work that may have outlived this block: the nearest one that is open or aborted. */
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

  /** Nests the blocks that outlive this one in the block around it, so that they still hear of its abort. */
  private handOver(followers: Set<Cancellation>): void {
    for (const follower of followers) {
      if (follower.enclosing !== this) continue;
      followers.delete(follower);
      follower.sources?.delete(this);
      follower.nestIn(this.enclosing);
    }
  }

  /**
   * Returns this one and its sources at any distance, outermost first, if they have a poll. Of those with a `dueAt` only
   * the earliest counts, so the list stays short however deep deadlines nest.
   */
  private findPolled(): Cancellation[] {
    // A set, since sources may form a cycle: a transaction follows a lock that is nested in it.
    const found = new Set<Cancellation>([this]);
    for (const each of found) (each.polled ?? each.sources)?.forEach((source) => found.add(source));
    const polled = [...found].filter(({ poll }) => poll).reverse();
    const earliest = polled.reduce((min, { dueAt = min }) => Math.min(min, dueAt), Infinity);
    const first = polled.find(({ dueAt }) => dueAt === earliest);
    return polled.filter((each) => each.dueAt === undefined || each === first);
  }

  private forgetPolled(): void {
    this.polled = undefined;
    if (!this.followers?.size) return;
    const reached = new Set(this.followers);
    for (const each of reached) {
      each.polled = undefined;
      each.followers?.forEach((follower) => reached.add(follower));
    }
  }
}

let relays: FinalizationRegistry<Cancellation> | undefined;

/** Passes an abort on to `controller` without keeping it alive, or a long-lived block would keep every call's signal. */
function relayWeakly(relay: Cancellation, controller: AbortController): void {
  // The signal keeps its controller alive. A WeakMap would too, but its table never shrinks after a burst.
  Object.defineProperty(controller.signal, Symbol.for('context-decorators.controller'), {
    value: controller,
  });
  (relays ??= new FinalizationRegistry((unused) => unused.end())).register(controller, relay);
  const target = new WeakRef(controller);
  relay.onAbort((reason) => target.deref()?.abort(reason));
}
