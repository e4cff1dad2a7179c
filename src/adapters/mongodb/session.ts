/**
 * MongoDB runs a transaction in a *session*, which each operation must name. The drivers *route* a client: they
 * override its methods, and those of all that is made from it, to name the session of the current transaction.
 */
import type { ClientSession } from 'mongodb';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import type { BeginOptions, Driver } from '../../transactions/driver.js';
import { routed, type Router } from '../../transactions/router.js';
import { mongodbRules, READS } from '../databases/mongodb.js';
import { assumeStarted } from './mongodb-internals.js';

/** Its `current()` is `undefined` outside a transaction. */
export type SessionRouter = Router<TransactionSession | undefined>;

/** A client session, for as long as one transaction has it. */
export class TransactionSession {
  /** Run last to first, unless the transaction is known to have committed. */
  readonly undoSteps: (() => void)[] = [];
  hasSent = false;

  constructor(
    readonly native: ClientSession,
    private readonly options: BeginOptions,
  ) {}

  /** Runs one operation, in its turn. `name` is that of its method or command. */
  async run(name: string, operation: () => unknown): Promise<unknown> {
    const { guard, readOnly } = this.options;
    // The server has no read-only mode.
    if (readOnly && !READS.has(name)) throw new TypeError(`${name} can't run in a read-only transaction.`);
    return await guard(() => {
      this.hasSent = true;
      return unrouted(operation) as Promise<unknown>;
    }, name);
  }
}

/** For the library's own work, whose methods call one another. A routed one would wait for its caller's turn. */
export function unrouted<R>(work: () => R): R {
  return runInScope(EMPTY_SCOPE, work);
}

/** A driver whose handle is its router. It doesn't use `withTransaction`, which would run the body again. */
export function sessionDriver(
  startSession: () => ClientSession | Promise<ClientSession>,
): Driver<SessionRouter> {
  const sessions: Driver<TransactionSession | undefined> = {
    handle: undefined,
    beginsReadOnly: true,
    rules: mongodbRules,

    async begin(run, options) {
      if (options.isolation === 'serializable') {
        throw new TypeError("MongoDB has no serializable isolation. Its strongest is 'repeatable read'.");
      }
      const session = new TransactionSession(await unrouted(startSession), options);
      const { native } = session;
      try {
        // Nothing is sent yet: the first operation begins the transaction on the server.
        unrouted(() =>
          native.startTransaction({
            readPreference: 'primary',
            readConcern: options.isolation === 'repeatable read' ? { level: 'snapshot' } : undefined,
          }),
        );
        try {
          await run(session);
        } catch (error) {
          if (session.hasSent) assumeStarted(native);
          await unrouted(() => native.abortTransaction());
          throw error;
        }
        await unrouted(() => native.commitTransaction());
      } catch (error) {
        for (const undo of session.undoSteps.reverse()) undo();
        throw error;
      } finally {
        session.undoSteps.length = 0;
        await native.endSession();
      }
    },
  };
  return routed(sessions, (router) => router);
}
