import { Queue } from '../scope/queue.js';
import { currentScope } from '../scope/storage.js';
import { trackWait, type Resource } from '../scope/wait-graph.js';

/**
 * Where the work of a transaction waits while a savepoint is open in it. A savepoint has the turn for as long as
 * it is open, and a statement only until it is in the connection's queue.
 */
export class SavepointQueue implements Resource {
  readonly title = 'a savepoint';
  /** The savepoint that has the turn. */
  savepoint: { readonly isOpen: boolean } | undefined;
  private readonly queue = new Queue<{ giveUp(): void }>();
  private timer: ReturnType<typeof setTimeout> | undefined;

  /** @param ms The limit for each turn that others wait for, so that a long queue is no failure. */
  constructor(private readonly ms: number) {}

  get holder(): object | undefined {
    return this.savepoint?.isOpen ? this.savepoint : undefined;
  }

  tryTake(): boolean {
    return this.queue.tryTake();
  }

  /** Gives whether the turn came in time. It throws a `DeadlockError` if the savepoint waits for the caller. */
  wait(where: string): Promise<boolean> {
    const stopTracking = trackWait(this, where, currentScope());
    this.startTimer();
    return new Promise((resolve) => {
      const end = (hasTurn: boolean): void => {
        leave();
        stopTracking();
        resolve(hasTurn);
      };
      const leave = this.queue.join(() => end(true), 1, { giveUp: () => end(false) });
    });
  }

  release(): void {
    clearTimeout(this.timer);
    this.timer = this.savepoint = undefined;
    this.queue.release();
    if (this.queue.waiting > 0) this.startTimer();
  }

  private startTimer(): void {
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      for (const waiter of [...this.queue.waiters()]) waiter.giveUp();
    }, this.ms);
  }
}
