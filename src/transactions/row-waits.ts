/**
 * Finds the deadlocks that neither the database nor the wait graph can see alone. A statement waits for a row that a
 * transaction has locked, and in this process that transaction waits for the code that sent the statement. That code
 * is a `'new'` or `'suspend'` call inside the transaction, or holds a lock that the transaction needs.
 *
 * So a slow statement enters the wait graph as a resource. Its holders are the transactions that block it on the server.
 */
import type { Resource, Scope } from '../scope/scope.js';
import { sharedState } from '../scope/shared.js';
import { currentScope } from '../scope/storage.js';
import { DeadlockError, isOnCycle, trackWait } from '../scope/wait-graph.js';
import { isSavepointHookIn } from './hooks.js';
import type { TransactionManager } from './manager.js';
import type { Outermost } from './transaction.js';

const PROBE = 'context_decorators_row_wait';
/** A cycle through several statements shows at the second check, and that must come within `maxWaitMs`. */
const CHECKS_PER_MAX_WAIT = 3;
const DEADLOCK =
  `Deadlock: this statement waits for a row of a transaction that is waiting for it. In a 'new' or ` +
  `'suspend' call, leave the caller's rows alone, or use db.afterCommit(). Take a lock before writing rows.`;

const lastQuestion = new WeakMap<Outermost, Promise<unknown>>();

/** Whether a transaction could come to wait for the code in `scope`. */
export function mayCloseCycle(scope: Scope): boolean {
  return scope.lockedCall !== undefined || scope.units.length > 0;
}

/**
 * Calls `onDeadlock` if the calling code's statement, which runs in the server's session `sessionId`, turns out to
 * be in such a cycle. Returns the function that stops watching.
 */
export function watchRowWaits(
  { key, rules, maxWaitMs }: TransactionManager,
  sessionId: number | undefined,
  onDeadlock: (error: DeadlockError) => void,
): (() => void) | undefined {
  if (sessionId === undefined || !rules.isBlocking) return undefined;
  const statement = new RunningStatement(sessionId, onDeadlock);
  const timer = setInterval(() => statement.check(key), maxWaitMs / CHECKS_PER_MAX_WAIT);
  return () => {
    clearInterval(timer);
    statement.end();
  };
}

class RunningStatement implements Resource {
  readonly title = 'a row';
  private readonly scope = currentScope();
  private readonly since = performance.now();
  private hasEnded = false;
  private leaveGraph: (() => void) | undefined;
  private readonly blockers = new Set<Outermost>();

  constructor(
    private readonly sessionId: number,
    private readonly onDeadlock: (error: DeadlockError) => void,
  ) {}

  holders(): Outermost[] {
    return [...this.blockers].filter(({ isOpen }) => isOpen);
  }

  /** Asks only the transactions that wait for something themselves, since no other can be on a cycle. */
  check(database: object): void {
    if (this.hasEnded) return;
    this.leaveGraph ??= trackWait(this, 'A statement', this.scope);
    const { transactions, waits } = sharedState();
    for (const call of transactions as Set<Partial<Outermost>>) {
      if (call.database === database && waits?.get(call)?.size) void this.ask(call as Outermost);
    }
  }

  end(): void {
    this.hasEnded = true;
    this.leaveGraph?.();
    this.leaveGraph = undefined;
  }

  private async ask(attempt: Outermost): Promise<void> {
    if (isSavepointHookIn(attempt, this.scope)) return;
    // Ask one at a time, or statements that began together would each find the connection busy with another's question.
    const asking = Promise.resolve(lastQuestion.get(attempt))
      .then(() => !this.hasEnded && blocks(attempt, this.sessionId, this.since))
      .catch(() => false);
    lastQuestion.set(attempt, asking);
    if (await asking) this.blockers.add(attempt);
    else this.blockers.delete(attempt);
    if (this.hasEnded || !isOnCycle(this)) return;
    this.end();
    this.onDeadlock(new DeadlockError(DEADLOCK));
  }
}

/**
 * Asks the server whether `attempt` blocks the statement. It asks on the attempt's own connection, since the pool may
 * have no other, and under a savepoint, so that a failed question doesn't abort the transaction.
 */
async function blocks(attempt: Outermost, sessionId: number, since: number): Promise<boolean | undefined> {
  const { connection } = attempt;
  const { savepoints, isBlocking, snapshotUse } = connection.rules;
  if (!attempt.isOpen || !savepoints || !connection.isUsed || !connection.isIdle) return false;
  // Don't ask if the question would take the snapshot. A write would have taken it too, so the attempt has locked no row.
  if (connection.isolation === 'repeatable read' && !attempt.hasSnapshot && snapshotUse?.('SELECT 1'))
    return false;
  return await connection.command(async (execute) => {
    await execute(savepoints.create(PROBE));
    try {
      return await isBlocking?.(execute, sessionId, performance.now() - since);
    } finally {
      await execute(savepoints.rollBack(PROBE));
      await execute(savepoints.release(PROBE));
    }
  });
}
