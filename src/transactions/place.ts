import type { Failure } from '../core/protocol.js';
import { currentScope, lookUp } from '../scope/storage.js';
import { endedError, type Level } from './level.js';

/** Where work stands in a transaction. It is kept in the async-local scope, under its database. */
export interface Place {
  readonly level: Level;
  /** Whether a joined call around the work has yet to end. */
  readonly isInJoinedCall?: boolean;
  /** Tells that the work has used the transaction. */
  noteWork?(): void;
}

/** One transactional call, from the moment it has its place. */
export interface Participant extends Place {
  around<R>(body: () => R): R;
  end(failure: Failure | undefined, result: unknown): Promise<void>;
}

export function placeIn(database: object): Place | undefined {
  return lookUp(database, currentScope()) as Place | undefined;
}

/**
 * Where a call belongs that comes after the end of its place: in the level around a savepoint that was kept,
 * and nowhere after a commit. After a rollback it is refused, since it belongs to work that was undone. So it is
 * inside a joined call that has outlived the end, whose parts would otherwise commit one by one.
 */
export async function placeOfLateCall({ level, isInJoinedCall }: Place): Promise<Place | undefined> {
  if (isInJoinedCall) throw endedError();
  for (let current: Level | undefined = level; current; current = current.parent) {
    if (current.state === 'ending') await current.untilEnded();
    if (current.state === 'undone') throw endedError();
    if (current.isLive) return { level: current };
  }
  return undefined;
}
