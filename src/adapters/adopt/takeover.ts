/**
 * A *takeover* makes a library's own transaction one of ours, with the library's callback inside it. Ours begins
 * first. The library then runs as always, and the first connection that it borrows *claims* the takeover. That
 * borrower ignores the library's BEGIN, since the transaction is open already.
 */
import { currentScope, lookUp, runInScope, runWithEntry } from '../../scope/storage.js';
import type { LibraryOptions, ManualTransaction, Router } from '../../transactions/router.js';

export interface Takeover {
  readonly router: object;
  readonly options: LibraryOptions;
  /** What the library's COMMIT or ROLLBACK ends. If it is absent they do nothing, and the call's outcome decides. */
  readonly manual?: ManualTransaction;
  isClaimed?: boolean;
}

/** Runs the user's callback outside the takeover's scope, so that a COMMIT from the callback is refused. */
type AsCallback = <R>(callback: () => R) => R;

/** Keys in the scope. */
const TAKEOVER = {};
const LENDERS = {};

/** For a library that commits if its callback returns, and rolls back if that throws. */
export function takeOver<R>(
  router: Router<unknown>,
  options: LibraryOptions,
  start: (asCallback: AsCallback) => PromiseLike<R>,
): Promise<R> {
  return router.transaction(() => {
    const scope = currentScope();
    return runWithEntry(TAKEOVER, { router, options }, () =>
      start((callback) => runInScope(scope, callback)),
    );
  }, options);
}

/** For a library whose user may call `commit` or `rollback`. If the connection is released first, it rolls back. */
export async function takeOverUntilEnded<R>(
  router: Router<unknown>,
  options: LibraryOptions,
  start: () => PromiseLike<R>,
): Promise<R> {
  const manual = await router.begin(options);
  try {
    return await manual.run(() => runWithEntry(TAKEOVER, { router, options, manual }, start));
  } catch (error) {
    await manual.rollback();
    throw error;
  }
}

export function currentTakeover(): Takeover | undefined {
  return lookUp(TAKEOVER, currentScope()) as Takeover | undefined;
}

/** Called for each connection that `router` lends. Returns the takeover that the connection claims, if any. */
export function claimTakeover(router: object): Takeover | undefined {
  (lookUp(LENDERS, currentScope()) as Set<object> | undefined)?.add(router);
  const takeover = currentTakeover();
  if (takeover?.router !== router || takeover.isClaimed) return undefined;
  takeover.isClaimed = true;
  return takeover;
}

/** Runs `work` with a set, to which each router is added when it lends `work` a connection. */
export function watchLenders<R>(work: (lenders: ReadonlySet<object>) => R): R {
  const lenders = new Set<object>();
  return runWithEntry(LENDERS, lenders, () => work(lenders));
}

export function ownPoolError(library: string, fix: string): TypeError {
  return new TypeError(
    `This ${library} isn't built on the driver's pool, so it would write outside every transaction. Write ${fix}.`,
  );
}
