import type { Pool } from 'mysql2';
import type { Failure } from '../../core/protocol.js';
import type { Guard, Interrupts } from '../../transactions/driver.js';
import type { CommitUnknownError } from '../../transactions/errors.js';
import { silentConnectionError } from '../databases/errors.js';
import { earlyCommitIn } from '../databases/mysql.js';
import { cancelStatement, destroyConnection, type CoreConnection } from './cancel.js';

type Query = string | { readonly sql: string };
type Method = 'query' | 'execute';
type Answer = [result: unknown, fields: unknown];

export type Send = (query: Query, values?: unknown) => Promise<Answer>;
export type Sender = Record<Method, Send>;

type PooledConnection = CoreConnection &
  Record<Method, (...args: unknown[]) => unknown> & {
    off(event: 'error', listener: (error: unknown) => void): unknown;
    release(): void;
  };

/**
 * A connection, for as long as one transaction has it. It uses mysql2's callback API, since the promise API takes
 * a stack trace for every statement, which costs more than all the rest of a transaction.
 */
export class Session implements Interrupts {
  breakage: Failure | undefined;
  private earlyCommit: CommitUnknownError | undefined;
  private readonly onError = (error: unknown): void => void (this.breakage ??= { error });

  private constructor(private readonly connection: PooledConnection) {
    connection.on('error', this.onError);
  }

  static checkOut(pool: Pool): Promise<Session> {
    return new Promise((resolve, reject) =>
      pool.getConnection((error, connection) =>
        error ? reject(error) : resolve(new Session(connection as unknown as PooledConnection)),
      ),
    );
  }

  send(method: Method, query: Query, values?: unknown): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (typeof values === 'function')
        throw new TypeError("A transaction's handle takes no callback. Await it.");
      const done = (error: unknown, result: unknown, fields: unknown): void =>
        error ? reject(error) : resolve([result, fields]);
      if (values === undefined) this.connection[method](query, done);
      else this.connection[method](query, values, done);
    });
  }

  /** After a failed BEGIN, COMMIT or ROLLBACK, nobody knows what the connection's next user would find. */
  control(sql: string): Promise<unknown> {
    return this.send('query', sql).catch((error: unknown) => {
      this.onError(error);
      return throwFromHere(error);
    });
  }

  guarded(guard: Guard): Sender {
    const guarded =
      (method: Method): Send =>
      (query, values) =>
        guard(
          () => this.send(method, query, values).then(this.checkAnswer, throwFromHere),
          typeof query === 'string' ? query : query.sql,
        );
    return { query: guarded('query'), execute: guarded('execute') };
  }

  cancel(): Promise<void> {
    return cancelStatement(this.connection);
  }

  destroy(): void {
    this.onError(silentConnectionError());
    destroyConnection(this.connection);
  }

  refuseIfCommittedEarly(): void {
    if (this.earlyCommit) throw this.earlyCommit;
  }

  release(): void {
    if (this.breakage) return this.connection.destroy();
    this.connection.off('error', this.onError);
    this.connection.release();
  }

  private readonly checkAnswer = (answer: Answer): Answer => {
    const earlyCommit = earlyCommitIn(answer[0]);
    if (earlyCommit) throw (this.earlyCommit = earlyCommit);
    return answer;
  };
}

/** Replaces a stack that leads to the socket with one that leads to the code that awaits the statement. */
function throwFromHere(error: unknown): never {
  Error.captureStackTrace(error as object);
  throw error;
}
