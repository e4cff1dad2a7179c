interface Waiter {
  readonly grant: () => void;
  previous: Waiter | undefined;
  next: Waiter | undefined;
}

/** Turns, first come first served. It is a linked list, so that joining, leaving and serving take constant time. */
export class Queue {
  waiting = 0;
  private taken = 0;
  private first: Waiter | undefined;
  private last: Waiter | undefined;

  constructor(private readonly permits = 1) {}

  get isIdle(): boolean {
    return this.taken === 0;
  }

  tryTake(): boolean {
    if (this.taken === this.permits) return false;
    this.taken++;
    return true;
  }

  /** Calls `grant` once the turn is the caller's. Gives the function that leaves the queue before then. */
  join(grant: () => void): () => void {
    const waiter: Waiter = { grant, previous: this.last, next: undefined };
    if (this.last) this.last.next = waiter;
    else this.first = waiter;
    this.last = waiter;
    this.waiting++;
    return () => this.remove(waiter);
  }

  /** The turn passes straight to the first waiter, so no newcomer can slip in. */
  release(): void {
    const waiter = this.first;
    if (!waiter) {
      this.taken--;
      return;
    }
    this.remove(waiter);
    waiter.grant();
  }

  private remove({ previous, next }: Waiter): void {
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    this.waiting--;
  }
}
