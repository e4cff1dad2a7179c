/**
 * The queue behind every lock, connection and savepoint. It has a number of *permits*, and a caller needs as many as
 * its *weight*. A caller *has its turn* from when it gets those permits until it releases them.
 */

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

  /** For a caller that `tryTake` has turned down. Returns the function that leaves the queue. */
  join(serve: () => void, weight = 1, waiter?: Waiter): () => void {
    const place: Place<Waiter> = { waiter, weight, serve, previous: undefined, next: undefined };
    this.add(place);
    return () => this.remove(place);
  }

  add(place: Place<Waiter>, isFirst = false): void {
    place.previous = isFirst ? undefined : this.tail;
    place.next = isFirst ? this.head : undefined;
    this.link(place.previous, place);
    this.link(place, place.next);
    this.waiting++;
  }

  /** Whether `place` has been neither served nor removed. */
  has(place: Place<Waiter>): boolean {
    return place.previous !== undefined || place === this.head;
  }

  remove(place: Place<Waiter>): void {
    if (!this.has(place)) return;
    this.unlink(place);
    this.serve();
  }

  /** The permits pass straight to the first waiters, so no newcomer can slip in. */
  release(weight = 1): void {
    this.available += weight;
    this.serve();
  }

  /** Serves waiters from the front, for as long as the permits last. */
  serve(): void {
    for (let place = this.head; place && this.mayServe(place); place = this.head) {
      this.unlink(place);
      this.available -= place.weight;
      place.serve();
    }
  }

  protected mayServe({ weight }: Place<Waiter>): boolean {
    return weight <= this.available;
  }

  private unlink(place: Place<Waiter>): void {
    this.link(place.previous, place.next);
    place.previous = place.next = undefined;
    this.waiting--;
  }

  private link(previous: Place<Waiter> | undefined, next: Place<Waiter> | undefined): void {
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
  }
}
