interface Place<Waiter> {
  readonly grant: () => void;
  readonly weight: number;
  readonly waiter: Waiter | undefined;
  isQueued: boolean;
  previous: Place<Waiter> | undefined;
  next: Place<Waiter> | undefined;
}

/**
 * Hands out permits, first come first served. It is a linked list, so that joining, leaving and serving take
 * constant time.
 */
export class Queue<Waiter = never> {
  waiting = 0;
  available: number;
  private head: Place<Waiter> | undefined;
  private tail: Place<Waiter> | undefined;

  constructor(readonly permits = 1) {
    this.available = permits;
  }

  get first(): Waiter | undefined {
    return this.head?.waiter;
  }

  get last(): Waiter | undefined {
    return this.tail?.waiter;
  }

  *waiters(): Generator<Waiter> {
    for (let place = this.head; place; place = place.next) if (place.waiter) yield place.waiter;
  }

  /** Fails while anyone waits, or light callers would starve a heavy one. */
  tryTake(weight = 1): boolean {
    if (weight > this.available || this.head) return false;
    this.available -= weight;
    return true;
  }

  /**
   * For a caller that `tryTake` has turned down: calls `grant` once the permits are the caller's. Gives the
   * function that leaves the queue, which does nothing after that.
   */
  join(grant: () => void, weight = 1, waiter?: Waiter): () => void {
    const place: Place<Waiter> = {
      grant,
      weight,
      waiter,
      isQueued: true,
      previous: this.tail,
      next: undefined,
    };
    if (this.tail) this.tail.next = place;
    else this.head = place;
    this.tail = place;
    this.waiting++;
    return () => {
      if (!place.isQueued) return;
      this.remove(place);
      this.serve();
    };
  }

  /** The permits pass straight to the first waiters, so no newcomer can slip in. */
  release(weight = 1): void {
    this.available += weight;
    this.serve();
  }

  private serve(): void {
    for (let place = this.head; place && place.weight <= this.available; place = this.head) {
      this.remove(place);
      this.available -= place.weight;
      place.grant();
    }
  }

  private remove(place: Place<Waiter>): void {
    const { previous, next } = place;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
    place.isQueued = false;
    place.previous = place.next = undefined;
    this.waiting--;
  }
}
