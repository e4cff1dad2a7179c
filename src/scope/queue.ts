/** A place in a queue. A waiter that is an object already can be its own place. */
export interface Place<Waiter> {
  readonly waiter: Waiter | undefined;
  readonly weight: number;
  /** Called once the permits are the waiter's. */
  serve(): void;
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

  /** For a caller that `tryTake` has turned down. Gives the function that leaves the queue, if it is still in it. */
  join(serve: () => void, weight = 1, waiter?: Waiter): () => void {
    const place: Place<Waiter> = { waiter, weight, serve, previous: undefined, next: undefined };
    this.add(place);
    return () => void this.remove(place);
  }

  add(place: Place<Waiter>): void {
    place.previous = this.tail;
    if (this.tail) this.tail.next = place;
    else this.head = place;
    this.tail = place;
    this.waiting++;
  }

  /** Gives false for one that has been served or has left already. */
  remove(place: Place<Waiter>): boolean {
    if (!place.previous && place !== this.head) return false;
    this.unlink(place);
    this.serveFirst();
    return true;
  }

  /** The permits pass straight to the first waiters, so no newcomer can slip in. */
  release(weight = 1): void {
    this.available += weight;
    this.serveFirst();
  }

  private serveFirst(): void {
    for (let place = this.head; place && place.weight <= this.available; place = this.head) {
      this.unlink(place);
      this.available -= place.weight;
      place.serve();
    }
  }

  private unlink(place: Place<Waiter>): void {
    const { previous, next } = place;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
    place.previous = place.next = undefined;
    this.waiting--;
  }
}
