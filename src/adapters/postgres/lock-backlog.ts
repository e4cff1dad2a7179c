/** PostgreSQL allows 1664 columns. */
const MAX_BATCH = 1000;

/** One column of a statement, and the caller that waits for its value. */
export interface Request {
  readonly expression: string;
  readonly resolve: (value: string) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * What waits for a connection's next statement. The order matters only when one statement can't carry it all.
 * Releases then go first, or the locks waiting for them would fill the server's lock table. Of the tries the newest
 * go first: taken in order, each would be answered after its caller had given up.
 */
export class Backlog {
  private readonly urgent: Request[] = [];
  private readonly tries: { readonly request: Request; readonly since: number }[] = [];

  /** @param maxWaitMs After this long, a try that newer ones keep overtaking is refused. */
  constructor(private readonly maxWaitMs: number) {}

  get isEmpty(): boolean {
    return this.urgent.length + this.tries.length === 0;
  }

  add(request: Request, isTry: boolean): void {
    if (isTry) this.tries.push({ request, since: performance.now() });
    else this.urgent.push(request);
  }

  takeBatch(): Request[] {
    const batch = this.urgent.splice(0, MAX_BATCH);
    const firstTaken = Math.max(0, this.tries.length - (MAX_BATCH - batch.length));
    for (const { request } of this.tries.splice(firstTaken)) batch.push(request);
    this.refuseOldTries();
    return batch;
  }

  takeAll(): Request[] {
    return [...this.urgent.splice(0), ...this.tries.splice(0).map(({ request }) => request)];
  }

  private refuseOldTries(): void {
    const limit = performance.now() - this.maxWaitMs;
    const firstKept = this.tries.findIndex(({ since }) => since > limit);
    const old = this.tries.splice(0, firstKept < 0 ? Infinity : firstKept);
    if (old.length === 0) return;
    const error = new Error('More keys are being asked for than PostgreSQL can serve.');
    for (const { request } of old) request.reject(error);
  }
}
