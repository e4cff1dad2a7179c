interface Waiter {
  resolve(): void;
  reject(error: Error): void;
}

/** Turns, first come first served. The limit is on each turn that others wait for, so a long line is no failure. */
export class Queue {
  private isTaken = false;
  private readonly waiters: Waiter[] = [];
  private timer: ReturnType<typeof setTimeout> | undefined;

  /** @param late Gives the error for all who wait, when one turn has lasted `ms`. */
  constructor(
    private readonly ms: number,
    private readonly late: () => Error,
  ) {}

  /** Gives no promise if there is nothing to wait for. */
  take(): Promise<void> | undefined {
    if (this.isTaken) {
      this.startTimer();
      return new Promise((resolve, reject) => this.waiters.push({ resolve, reject }));
    }
    this.isTaken = true;
    return undefined;
  }

  release(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    const next = this.waiters.shift();
    this.isTaken = next !== undefined;
    next?.resolve();
    if (this.waiters.length > 0) this.startTimer();
  }

  private startTimer(): void {
    if (this.ms === Infinity) return;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      const error = this.late();
      for (const waiter of this.waiters.splice(0)) waiter.reject(error);
    }, this.ms);
  }
}
