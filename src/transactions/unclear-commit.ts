/**
 * When a COMMIT gets no clear answer, the server may still be running it, or have yet to receive it. The next holder
 * of a lock would miss its writes. So a call under a lock waits until the server says that the transaction has ended.
 *
 * A COMMIT may also get no answer at all. It has no time limit, since a deferred trigger or a synchronous replica can
 * make it slow. So the server is asked whether it is still at work.
 */
import { ignore } from '../core/thenable.js';
import type { Cancellation } from '../scope/cancellation.js';
import { EMPTY_SCOPE } from '../scope/scope.js';
import { sharedState } from '../scope/shared.js';
import { runInScope } from '../scope/storage.js';
import { pause, stopTimer, withTimeLimit } from '../scope/wait.js';
import { Connection } from './connection.js';
import type { Execute, HasEnded } from './driver.js';
import type { TransactionManager } from './manager.js';

const FIRST_POLL_MS = 10;
const MAX_POLL_MS = 250;

/**
 * Learns, before COMMIT, how to ask about the transaction later. Returns nothing if its server can't be asked, and
 * rejects only if the transaction can no longer commit.
 */
export async function identify(
  connection: Connection,
  cancellation: Cancellation,
): Promise<HasEnded | undefined> {
  const { identify: rule, checkCanCommit } = connection.rules;
  const sessionId = connection.interrupts?.sessionId;
  if (!rule || sessionId === undefined) return undefined;
  try {
    return await connection.command((execute) => rule(execute, sessionId), cancellation);
  } catch (error) {
    // A server that only imitates PostgreSQL or MySQL may lack the function. Commit anyway, if that is still possible.
    await connection.command(checkCanCommit, cancellation).catch(() => Promise.reject(error));
    return undefined;
  }
}

/** Waits until `hasEnded` says yes, or for `maxWaitMs`. */
export async function waitUntilEnded(
  manager: TransactionManager,
  hasEnded: HasEnded | undefined,
): Promise<void> {
  const endsAt = performance.now() + manager.maxWaitMs;
  const remainingMs = (): number => Math.max(0, Math.floor(endsAt - performance.now()));
  for (let pauseMs = FIRST_POLL_MS; remainingMs() > 0; pauseMs = Math.min(pauseMs * 2, MAX_POLL_MS)) {
    const asking = hasEnded && runInScope(EMPTY_SCOPE, () => askElsewhere(manager, hasEnded));
    if (asking && (await withTimeLimit(asking, remainingMs(), ignore).catch(ignore))) return;
    await pause(Math.min(pauseMs, remainingMs()));
  }
}

/**
 * Asks about a COMMIT after each `maxWaitMs`, and closes its connection if the server isn't running it, or can't be
 * reached. Returns the function that stops watching.
 */
export function watchCommit(connection: Connection): (() => void) | undefined {
  const { manager, interrupts, rules } = connection;
  const { isAnyCommitRunning } = rules;
  if (!isAnyCommitRunning || !interrupts?.sessionId) return undefined;
  const check = async (): Promise<void> => {
    const question = (execute: Execute): PromiseLike<boolean> =>
      isAnyCommitRunning(execute, Math.floor(manager.maxWaitMs / 2));
    const asking = runInScope(EMPTY_SCOPE, () => askElsewhere(manager, question));
    // If transactions have all of the pool, the failure to ask says nothing about the server.
    const isRunning = await asking.catch(() => isPoolFull(manager));
    // The driver has reported in the meantime.
    if (!connection.interrupts) return;
    if (isRunning) timer = start();
    else connection.destroy(new Error('COMMIT got no answer.'));
  };
  const start = (): ReturnType<typeof setTimeout> => setTimeout(() => void check(), manager.maxWaitMs);
  let timer = start();
  return () => stopTimer(timer);
}

function isPoolFull({ key, driver }: TransactionManager): boolean {
  const calls = [...sharedState().transactions] as { connection?: Connection }[];
  const open = calls.filter(({ connection }) => connection?.manager.key === key && connection.interrupts);
  return open.length >= (driver.maxConnections ?? Infinity);
}

/** It begins a transaction, since that is the one way to get a connection from every driver. */
async function askElsewhere(
  manager: TransactionManager,
  question: (execute: Execute) => PromiseLike<boolean>,
): Promise<boolean> {
  const connection = new Connection(manager);
  await connection.begin('The check of an unclear COMMIT', { guard: async (statement) => await statement() });
  try {
    return await connection.command(question);
  } finally {
    await connection.end(false);
  }
}
