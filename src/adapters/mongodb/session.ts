import type { ClientSession } from 'mongodb';
import { runInScope } from '../../scope/storage.js';
import type { BeginOptions, Driver } from '../../transactions/driver.js';
import { routed, type Router } from '../../transactions/router.js';
import { mongodbRules } from '../databases/mongodb.js';

/** Its `current()` is `undefined` outside a transaction. */
export type SessionRouter = Router<Session | undefined>;

/** The methods and commands that a read-only transaction allows. The server has no such mode. */
const READS = new Set(['find', 'findOne', 'aggregate', 'countDocuments', 'distinct', 'getMore']);

/** What the client doesn't publish of a session's transaction. */
interface TransactionState {
  readonly isStarting: boolean;
  transition(state: string): void;
}

/** A client session, for as long as one transaction has it. */
export class Session {
  /** Run last to first, unless the transaction is known to have committed. */
  readonly undoSteps: (() => void)[] = [];
  private hasSent = false;

  constructor(
    readonly native: ClientSession,
    private readonly options: BeginOptions,
  ) {}

  /** Runs one operation, in its turn. `name` is that of its method or command. */
  async run(name: string, operation: () => unknown): Promise<unknown> {
    const { guard, readOnly } = this.options;
    if (readOnly && !READS.has(name)) throw new TypeError(`${name} can't run in a read-only transaction.`);
    return await guard(() => {
      this.hasSent = true;
      return unrouted(operation) as Promise<unknown>;
    }, name);
  }

  async abort(): Promise<void> {
    const { transaction } = this.native as unknown as { transaction: TransactionState };
    // If the first answer was lost, the client sends no abort, and the server keeps its locks for a minute.
    if (this.hasSent && transaction.isStarting) transaction.transition('TRANSACTION_IN_PROGRESS');
    await this.native.abortTransaction();
  }
}

/** For the library's own work, whose methods call one another. A routed one would wait for its caller's turn. */
export function unrouted<R>(work: () => R): R {
  return runInScope(undefined, work);
}

/** A driver whose handle is its router. It doesn't use `withTransaction`, which would run the body again. */
export function sessionDriver(
  startSession: () => ClientSession | Promise<ClientSession>,
): Driver<SessionRouter> {
  const sessions: Driver<Session | undefined> = {
    handle: undefined,
    beginsReadOnly: true,
    rules: mongodbRules,

    async begin(run, options) {
      if (options.isolation === 'serializable') {
        throw new TypeError("MongoDB has no serializable isolation. Its strongest is 'repeatable read'.");
      }
      const session = new Session(await unrouted(startSession), options);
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
          await unrouted(() => session.abort());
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
