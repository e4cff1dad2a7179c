/** What async work knows of its transaction. It is kept in the async-local scope, under its manager's key. */
import type { Failure } from '../core/protocol.js';
import type { Cancellation } from '../scope/cancellation.js';
import type { Scope } from '../scope/scope.js';
import { currentScope, lookUp, withEntry } from '../scope/storage.js';
import { withUnitsSuspended } from '../scope/unit-of-work.js';
import type { Transaction } from './transaction.js';

/** The context of work inside a transaction. */
export interface TransactionContext {
  readonly transaction: Transaction;
  /** The context that was set aside when the outermost transaction began. */
  readonly suspended: TransactionContext | undefined;
  /** When this aborts, the transactional call around the work fails. */
  readonly cancellation?: Cancellation | undefined;
  /** Whether a joined call around the work has yet to end. */
  readonly isInJoinedCall?: boolean;
  /** Records that the work has used the transaction, so that the commit waits for the joined calls around it. */
  noteWork?(): void;
}

/** The context of work that runs outside the transaction around it. */
interface Suspension {
  readonly transaction?: undefined;
  readonly suspended: TransactionContext | undefined;
}

/** One transactional call, from the moment it may run its body. */
export interface Participant {
  /** Absent if the call runs outside any transaction. */
  readonly transaction?: Transaction;
  around<R>(body: () => R): R;
  end(failure: Failure | undefined, result: unknown): Promise<void>;
}

function entryOf(key: object): TransactionContext | Suspension | undefined {
  return lookUp(key, currentScope()) as TransactionContext | Suspension | undefined;
}

export function currentContext(key: object): TransactionContext | undefined {
  const entry = entryOf(key);
  return entry?.transaction && entry;
}

/** Returns the context of work that is about to use its transaction, and records that use. It throws in late work. */
export function contextForWork(key: object): TransactionContext | undefined {
  const context = currentContext(key);
  if (!context) return undefined;
  context.transaction.refuseIfEnded();
  context.noteWork?.();
  context.transaction.root.locks?.noteUse(currentScope());
  return context;
}

/** Returns the current context, or the one that a suspension has set aside. */
export function nearestContext(key: object): TransactionContext | undefined {
  const entry = entryOf(key);
  return entry?.transaction ? entry : entry?.suspended;
}

export function suspendedScope(key: object, scope: Scope): Scope {
  const suspension: Suspension = { suspended: firstOpen(nearestContext(key)) };
  return withEntry(key, suspension, withUnitsSuspended(key, scope));
}

/** Skips the attempts that have ended. Otherwise a job that restarts itself would keep all earlier ones in memory. */
export function firstOpen(context: TransactionContext | undefined): TransactionContext | undefined {
  while (context && !context.transaction.root.isActive) context = context.suspended;
  return context;
}

/**
 * Returns the context for a call that starts after the end of its transaction: the parent of a savepoint that was
 * released, and none after a commit. After a rollback it throws, since the call belongs to work that was undone.
 * It also throws inside a joined call that is still running, whose parts would otherwise commit one by one.
 */
export async function contextOfLateCall(late: TransactionContext): Promise<TransactionContext | undefined> {
  if (late.isInJoinedCall) throw late.transaction.lateWorkError();
  for (let each: Transaction | undefined = late.transaction; each; each = each.parent) {
    if (each.state === 'committing') await each.untilEnded();
    if (each.state === 'rolled back' || each.state === 'unknown') throw late.transaction.lateWorkError();
    if (each.isActive) return { transaction: each, suspended: late.suspended };
  }
  return undefined;
}
