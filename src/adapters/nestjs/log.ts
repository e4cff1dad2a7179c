/** The module's lines in Nest's log. */
import { Logger } from '@nestjs/common';
import type { Overdue } from '../../diagnostics/overdue.js';
import { snapshot } from '../../diagnostics/snapshot.js';

/** The most locks, and the most transactions, in one log line. A longer line might be cut off or dropped. */
const MAX_LISTED = 20;

export const logger = new Logger('ContextModule');

/** Escapes what would end a log line, steer a terminal or reorder the text. JSON stays valid JSON. */
export function oneLine(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function warnOfLongHold({ kind, key, method, ms }: Overdue): void {
  const lock = key === undefined ? 'a lock' : `the lock ${JSON.stringify(key)}`;
  const held = kind === 'transaction' ? 'a transaction open' : lock;
  logger.warn(oneLine(`${method} has held ${held} for ${Math.round(ms)} ms, and still does.`));
}

/** Describes the unfinished requests, locks and transactions in one line. Returns `undefined` if there are none. */
export function describeWork(requests: number): string | undefined {
  const { locks, transactions } = snapshot();
  if (locks.length + transactions.length + requests === 0) return undefined;
  const listed = {
    locks: locks.slice(0, MAX_LISTED).map((lock) => ({ ...lock, waiters: lock.waiters.length })),
    transactions: transactions.slice(0, MAX_LISTED),
  };
  const json = JSON.stringify(listed, (_, value: unknown) =>
    typeof value === 'number' ? Math.round(value) : value,
  );
  return oneLine(
    `Requests: ${requests}, locks: ${locks.length}, transactions: ${transactions.length}. ${json}`,
  );
}
