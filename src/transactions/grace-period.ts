const GRACE_MS = 250;

/**
 * The time that statements may still take, in all, once an abort has doomed their transaction. The body may have
 * to undo what a rollback doesn't, such as a session's lock, but must not go on waiting for a row.
 */
export class GracePeriod {
  private remainingMs = GRACE_MS;

  get isOver(): boolean {
    return this.remainingMs <= 0;
  }

  end(): void {
    this.remainingMs = 0;
  }

  /** Counts the time until the function that it gives is called. If none is left by then, it calls `onEnd`. */
  spend(onEnd: () => void): () => void {
    const endsAt = performance.now() + this.remainingMs;
    const timer = setTimeout(onEnd, this.remainingMs);
    return () => {
      clearTimeout(timer);
      this.remainingMs = Math.min(this.remainingMs, endsAt - performance.now());
    };
  }
}
