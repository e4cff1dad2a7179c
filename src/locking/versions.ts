/**
 * Installed versions whose locks differ in shape can't share a queue. They share the tables all the same, and each
 * refuses a key for which it finds another's entry.
 */
import { ContextError } from '../core/misuse.js';
import { lockName, type Subject } from './keys.js';

/** Raise it with any change to what one copy calls on another's lock, grant, owner or waiter. */
export const SHAPE = 2;

export function clash(key: Subject): Error {
  return new ContextError(
    `Can't take ${lockName(key)}: another version of context-decorators in this process is using it. Install ` +
      `one version only: "npm ls context-decorators" shows who brings each.`,
  );
}

/** Version 0.1.0 checks no shape. It takes any entry for a queue, and uses these members of it. */
export interface ReleasedQueue {
  readonly waiting: 0;
  tryTake(): false;
  join(): never;
}
