import type { Failure } from '../core/protocol.js';
import { runWithEntry } from '../scope/storage.js';
import type { Level } from './level.js';
import type { TransactionOptions } from './options.js';
import type { Participant, Place } from './place.js';

/**
 * A call that takes part in the enclosing level. From its first use of the transaction, the level waits for it
 * even if its caller doesn't. One that hasn't used it by the end is late work, and is refused as a whole.
 */
export class JoinedCall implements Participant {
  readonly level: Level;
  private isWorking = false;
  private hasEnded = false;

  constructor(
    private readonly database: object,
    private readonly outer: Place,
    private readonly options: TransactionOptions,
  ) {
    this.level = outer.level;
  }

  get isInJoinedCall(): boolean {
    return !this.hasEnded || this.outer.isInJoinedCall === true;
  }

  noteWork(): void {
    if (this.isWorking) return;
    this.isWorking = true;
    if (!this.hasEnded) this.level.startWork();
    this.outer.noteWork?.();
  }

  around<R>(body: () => R): R {
    return runWithEntry(this.database, this, body);
  }

  async end(failure: Failure | undefined, result: unknown): Promise<void> {
    const { rollbackIf } = this.options;
    try {
      if (failure) this.level.doom('a call that joined it failed', failure);
      else if (rollbackIf && (await rollbackIf(result)))
        this.level.doom('rollbackIf asked for it in a joined call');
    } catch (error) {
      this.level.doom('a call that joined it failed', { error });
      throw error;
    } finally {
      this.hasEnded = true;
      if (this.isWorking) this.level.finishWork();
    }
  }
}
