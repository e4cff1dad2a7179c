/**
 * MongoDB runs a transaction in a *session*, which each operation must name. The drivers *route* a client (client.ts):
 * they override its methods, and those of all that is made from it, to name the session of the current transaction.
 * Mongoose sends its operations through such a client, so its driver adds only what concerns connections and documents.
 */
import type { ClientSession } from 'mongodb';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { runInScope } from '../../scope/storage.js';
import type { BeginOptions } from '../../transactions/driver.js';
import { Router } from '../../transactions/router.js';
import { mongodbRules, READS } from '../databases/mongodb.js';
import { assumeStarted } from './mongodb-internals.js';

/** Its `current()` is `undefined` outside a transaction. */
export type SessionRouter = Router<TransactionSession | undefined>;

/** A client session, for as long as one transaction has it. */
export class TransactionSession {
  /** These run, last to first, unless the transaction is known to have committed. */
  readonly undoSteps: (() => void)[] = [];
  hasSentOperation = false;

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
      this.hasSentOperation = true;
      return unrouted(operation) as Promise<unknown>;
    }, name);
  }
}

/**
 * Runs the library's own work outside every context. Its methods call one another, and a routed inner call would wait
 * for the turn that the outer one has.
 */
export function unrouted<R>(work: () => R): R {
  return runInScope(EMPTY_SCOPE, work);
}

/** It doesn't begin transactions with `withTransaction`, which would run the body again after a transient error. */
export function sessionRouter(startSession: () => ClientSession | Promise<ClientSession>): SessionRouter {
  return new Router<TransactionSession | undefined>({
    handle: undefined,
    beginsReadOnly: true,
    rules: mongodbRules,
    async begin(run, options) {
      if (options.isolation === 'serializable') {
        throw new TypeError("MongoDB has no serializable isolation. Its strongest is 'repeatable read'.");
      }
      const readConcern =
        options.isolation === 'repeatable read' ? ({ level: 'snapshot' } as const) : undefined;
      const native = await unrouted(startSession);
      const session = new TransactionSession(native, options);
      try {
        // This sends nothing: the first operation begins the transaction on the server.
        unrouted(() => native.startTransaction({ readPreference: 'primary', readConcern }));
        try {
          await run(session);
        } catch (error) {
          if (session.hasSentOperation) assumeStarted(native);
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
  });
}
