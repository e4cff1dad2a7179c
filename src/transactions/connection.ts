import type { Execute, Isolation } from './driver.js';
import type { Place } from './place.js';

/** The connection of one attempt at a transaction. */
export class Connection {
  handle: unknown;
  execute: Execute | undefined;
  /** Fulfils when every statement sent so far has been answered. */
  busy: Promise<void> | undefined;

  /** @param suspended The place in the enclosing transaction, under `propagation: 'new'`. */
  constructor(
    readonly isolation: Isolation | undefined,
    readonly maxWaitMs: number,
    readonly suspended: Place | undefined,
  ) {}

  /** Runs `statement` after those before it, so that it can still be refused when its turn comes. */
  inOrder<T>(statement: () => PromiseLike<T>): Promise<T> {
    const answer = this.busy ? this.busy.then(statement) : Promise.resolve(statement());
    const done = (): void => {
      if (this.busy === busy) this.busy = undefined;
    };
    const busy = (this.busy = answer.then(done, done));
    return answer;
  }
}
