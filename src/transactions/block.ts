/** The context behind `db.transaction()`. */
import { run } from '../core/engine.js';
import { nameOf, reused } from '../core/misuse.js';
import { RUN, type AsyncContextManager, type Call, type Failure, type Runner } from '../core/protocol.js';
import { currentCancellation, type Cancellation } from '../scope/cancellation.js';
import { Attempt } from './attempt.js';
import type { Database } from './database.js';
import { ISOLATIONS } from './driver.js';
import { JoinedCall } from './joined-call.js';
import type { TransactionOptions } from './options.js';
import { placeIn, placeOfLateCall, type Participant, type Place } from './place.js';
import { Savepoint } from './savepoint.js';

const FIRST_BACKOFF_MS = 4;
const MAX_BACKOFF_MS = 200;

export class Block implements AsyncContextManager {
  participant: Participant | undefined;
  private isEntered = false;
  private cancellation: Cancellation | undefined;

  constructor(
    private readonly database: Database,
    private readonly options: TransactionOptions,
  ) {}

  /** Joining takes no tick, so a call that nobody awaits, such as an event handler, starts inside its caller. */
  enter(call?: Call): unknown {
    if (this.isEntered) return Promise.reject(reused('transaction', call));
    this.isEntered = true;
    this.cancellation = currentCancellation();
    const where = nameOf(call, 'db.transaction');
    const place = placeIn(this.database);
    const joining =
      !place || place.level.isLive
        ? this.takePart(place, where)
        : placeOfLateCall(place).then((present) => this.takePart(present, where));
    if (!(joining instanceof Promise)) return this.entered(joining);
    return joining.then(
      (participant) => this.entered(participant),
      (error: unknown) => {
        this.isEntered = false;
        throw error;
      },
    );
  }

  around<R>(body: () => R): R {
    return (this.participant as Participant).around(body);
  }

  exit(failure?: Failure, result?: unknown): Promise<void> {
    this.isEntered = false;
    const participant = this.participant as Participant;
    // An inner call's end stands for its commit: a body that stops at an abort must not have its half kept.
    const aborted = !failure && !(participant instanceof Attempt) && this.cancellation?.check();
    if (!aborted) return participant.end(failure, result);
    return participant.end(aborted, undefined).then(() => Promise.reject(aborted.error));
  }

  private entered(participant: Participant): unknown {
    this.participant = participant;
    return participant.level.connection.handle;
  }

  private takePart(place: Place | undefined, where: string): Participant | Promise<Participant> {
    const { database, options } = this;
    const { propagation, isolation } = options;
    if (!place || propagation === 'new') return new Attempt(database, place, options).begin(where);

    // Where none was asked for, PostgreSQL's default is assumed.
    const { isolation: enclosing = 'read committed' } = place.level.connection;
    if (isolation && ISOLATIONS.indexOf(isolation) > ISOLATIONS.indexOf(enclosing)) {
      const fix = `Ask for it on the outermost call, or use propagation: 'new'.`;
      return Promise.reject(
        new TypeError(`${where}: needs ${isolation}, but the enclosing transaction is ${enclosing}. ${fix}`),
      );
    }
    return propagation === 'savepoint'
      ? Savepoint.open(database, place, options, where)
      : new JoinedCall(database, place, options);
  }
}

/** Only a runner can run its body again. */
export function retrying(
  database: Database,
  options: TransactionOptions,
  retries: number,
): Runner<unknown, true> {
  return {
    async [RUN](body, call) {
      for (let retried = 0; ; retried++) {
        const block = new Block(database, options);
        try {
          return await run(block, body, call);
        } catch (error) {
          const { participant } = block;
          if (retried === retries || !(participant instanceof Attempt && participant.lostConflict(error)))
            throw error;
        }
        // At random, or the same transactions would meet again.
        const backoffMs = Math.random() * Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** retried);
        await new Promise((resolve) => setTimeout(resolve, backoffMs));
      }
    },
  };
}
