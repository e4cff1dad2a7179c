/** The context behind `db.transaction()`. */
import { run } from '../core/engine.js';
import { nameOf, reused } from '../core/misuse.js';
import { RUN, type AsyncContextManager, type Call, type Failure, type Runner } from '../core/protocol.js';
import { pointAtCaller } from '../core/stack.js';
import { isThenable } from '../core/thenable.js';
import { activity } from '../scope/activity.js';
import { Attempt } from './attempt.js';
import { currentContext, type Participant } from './context.js';
import type { TransactionManager } from './manager.js';
import type { TransactionOptions } from './options.js';
import { participate } from './propagation.js';

const FIRST_BACKOFF_MS = 4;
const MAX_BACKOFF_MS = 200;

export class Block implements AsyncContextManager {
  private participant: Participant | undefined;
  private isEntered = false;

  constructor(
    private readonly manager: TransactionManager,
    private readonly options: TransactionOptions,
  ) {}

  enter(call?: Call): unknown {
    if (this.isEntered) return Promise.reject(reused('transaction', call));
    let joining: Participant | Promise<Participant>;
    try {
      joining = participate(this.manager, this.options, nameOf(call, 'db.transaction'));
    } catch (error) {
      return Promise.reject(pointAtCaller(error));
    }
    this.isEntered = true;
    if (!isThenable(joining)) return this.entered(joining);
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
    return (this.participant as Participant).end(failure, result);
  }

  /** Whether it was an outermost transaction that met a conflict, which may come as early as BEGIN. */
  lostConflict(error: unknown): boolean {
    const { participant, manager, options } = this;
    if (participant) return participant instanceof Attempt && participant.lostConflict(error);
    const isOutermost = options.propagation === 'new' || !currentContext(manager.key)?.transaction.isActive;
    return isOutermost && manager.rules.isConflict(error);
  }

  private entered(participant: Participant): unknown {
    this.participant = participant;
    return this.manager.handleIn(participant.transaction);
  }
}

/** Only a runner can run its body again. */
export function retrying(
  manager: TransactionManager,
  options: TransactionOptions,
  retries: number,
): Runner<unknown, true> {
  return {
    async [RUN](body, call) {
      activity.get().retrying++;
      try {
        for (let retried = 0; ; retried++) {
          const block = new Block(manager, options);
          try {
            return await run(block, body, call);
          } catch (error) {
            if (retried === retries || !block.lostConflict(error)) throw error;
          }
          await pauseBeforeRetry(nameOf(call, 'db.transaction'), retried);
        }
      } finally {
        activity.get().retrying--;
      }
    },
  };
}

async function pauseBeforeRetry(method: string, retried: number): Promise<void> {
  const { observer, transactions } = activity.get();
  const pause = { method, since: performance.now() };
  observer?.emit({ type: 'transaction.retried', method, retry: retried + 1 });
  // At random, or the same transactions would meet again.
  const backoffMs = Math.random() * Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** retried);
  transactions.add(pause);
  await new Promise((resolve) => setTimeout(resolve, backoffMs));
  transactions.delete(pause);
}
