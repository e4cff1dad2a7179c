/**
 * What a lent connection does with its statements, whatever the database. See pools.ts for the terms.
 *
 * A borrower believes that it has a connection to itself. So its BEGIN, COMMIT and ROLLBACK become a savepoint, and
 * a statement that would affect the session's other users is refused. Two kinds of borrower differ:
 *
 * - One that came through a view stands for `db.current()`. It may change the session, but may not send BEGIN.
 * - One with a takeover belongs to an adopted library, whose transaction has begun already. See adopt/takeover.ts.
 */
import { pointAtCaller } from '../../core/stack.js';
import { ignore } from '../../core/thenable.js';
import { currentContext } from '../../transactions/context.js';
import { ISOLATIONS } from '../../transactions/driver.js';
import type { Anchor, LibraryOptions, ManualTransaction, Router } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { currentTakeover, type Takeover } from '../adopt/takeover.js';

type Statement<Connection, T> = (connection: Connection) => Promise<T>;

/** A target or a borrower. `statement` does the sending, and `sql` and `values` tell the checks what it sends. */
export interface Sender<Connection> {
  send<T>(statement: Statement<Connection, T>, sql?: string, values?: unknown): Promise<T>;
}

/** It must be a plain object, since a sandbox copies it. */
export interface PoolTarget<Connection> extends Sender<Connection> {
  /** The session locks that borrowers hold. If one is left at the end, the connection is closed to release it. */
  locks?: { readonly key: string | undefined; readonly borrower: Borrower<Connection> }[];
}

/** A call of a SQL function that takes or releases a session lock. Its key is absent if the text doesn't show it. */
export interface SessionLockCall {
  readonly key: string | undefined;
  readonly takes: boolean;
}

/** What a borrower must know of pg or mysql2. */
export interface PoolDialect<Connection> {
  /** Sends SQL with no values. */
  query(connection: Connection, sql: string): Promise<unknown>;
  /** Returns the result that the library expects of a command, such as `'BEGIN'`, that the server never got. */
  answerTo(command: string): unknown;
  /** Returns the keyword of a statement in `sql` that needs a session of its own, if there is one. */
  needsSession(sql: string, values: unknown): string | undefined;
  sessionLockCalls(sql: string, values: unknown): readonly SessionLockCall[];
}

const MODES = String.raw`((?:[\s,]+(?:isolation|level|read|write|only|(?:un)?committed|repeatable|serializable|not|deferrable))*)`;
const CONTROL = new RegExp(
  String.raw`^\s*(begin|start(?=\s+transaction)|set(?=\s+transaction)|commit|end|rollback|abort)(?:\s+(?:work|transaction))?${MODES}\s*(?:;\s*)?$`,
  'i',
);
const SYNONYMS: Partial<Record<string, string>> = { END: 'COMMIT', ABORT: 'ROLLBACK' };

/** Parses a statement that begins or ends a transaction, or sets its modes. Returns nothing for any other. */
export function controlIn(sql: string | undefined): { command: string; modes: string } | undefined {
  const match = CONTROL.exec(sql ?? '');
  if (!match) return undefined;
  const word = match[1].toUpperCase();
  return { command: SYNONYMS[word] ?? word, modes: match[2].toLowerCase() };
}

function optionsIn(modes: string): LibraryOptions {
  const words = modes.replace(/\s+/g, ' ');
  const isolation = ISOLATIONS.find((name) => words.includes(name));
  return { isolation, readOnly: words.includes('read only') };
}

export class Borrower<Connection> implements Sender<Connection> {
  /** A lent connection is *closed* by a method such as `end` or `destroy`, which leaves the real one open. */
  state: 'lent' | 'released' | 'closed' = 'lent';
  /** The transaction that lent the connection. It is absent only in a sandbox, which lends outside transactions too. */
  private readonly lender: Transaction | undefined;
  private readonly inLender: Anchor;
  /** The savepoint or transaction that the borrower's COMMIT or ROLLBACK will end. */
  private own: ManualTransaction | undefined;
  /** Why the borrower's BEGIN failed. The statements that were queued behind the BEGIN must not run without it. */
  private failedBegin: { readonly error: unknown } | undefined;
  private hasBegun = false;
  /** What a SET TRANSACTION has asked of the next BEGIN. */
  private nextModes = '';
  /** The last queued step, until it has settled. Steps are queued only behind a command such as BEGIN. */
  private lastStep: Promise<void> | undefined;

  constructor(
    private readonly router: Router<PoolTarget<Connection>>,
    private readonly dialect: PoolDialect<Connection>,
    private readonly isOfView: boolean,
    private readonly takeover: Takeover | undefined,
  ) {
    // This throws in late work.
    router.current();
    this.inLender = router.anchor();
    this.lender = currentContext(router)?.transaction;
    this.own = takeover?.manual;
  }

  /** The transaction or savepoint that a statement would run in, if the calling code sent one. */
  get transaction(): Transaction | undefined {
    return this.inTransaction(() => currentContext(this.router)?.transaction);
  }

  send<T>(statement: Statement<Connection, T>, sql?: string, values?: unknown): Promise<T> {
    if (this.state !== 'lent') {
      return Promise.reject(pointAtCaller(new TypeError('This connection has been released. Take another.')));
    }
    const control = this.mayControl() && controlIn(sql);
    const send = (): Promise<T> => this.sendNow(statement, sql, values);
    if (!control) return this.lastStep ? this.enqueue(send) : send();
    return this.enqueue(async () => {
      const isHandled = await this.control(control.command, control.modes);
      return isHandled ? (this.dialect.answerTo(control.command) as T) : await send();
    });
  }

  /** The `release` of the connection `lent`. Like that of a real pg client, it throws if it is called twice. */
  release(lent: object): void {
    if (this.state === 'lent') return this.close('released');
    // A `finally` may release what its `catch` has closed, and Knex releases the connection of each stream twice.
    if (this.state === 'closed' || '__knexUid' in lent) return;
    throw new Error('Release called on client which has already been released to the pool.');
  }

  /** Rolls back what the borrower has left open, and refuses its later statements. */
  close(state: 'released' | 'closed' = 'closed'): void {
    this.state = state;
    if (this.own || this.lastStep) void this.enqueue(() => this.end(false));
  }

  private inTransaction<R>(work: () => R): R {
    return (this.own?.run ?? this.inLender)(work);
  }

  /** If this is false, a command such as COMMIT reaches the guard, which refuses it. */
  private mayControl(): boolean {
    const { takeover } = this;
    // The user's callback runs outside the takeover's scope, which tells the user's COMMIT from the library's.
    return takeover ? takeover.manual !== undefined || currentTakeover() === takeover : !this.isOfView;
  }

  private enqueue<T>(step: () => Promise<T>): Promise<T> {
    const answer = this.lastStep ? this.lastStep.then(step) : step();
    const clear = (): void => {
      if (this.lastStep === settled) this.lastStep = undefined;
    };
    const settled: Promise<void> = (this.lastStep = answer.then(clear, clear));
    return answer;
  }

  private async sendNow<T>(statement: Statement<Connection, T>, sql?: string, values?: unknown): Promise<T> {
    const { router, lender } = this;
    if (this.failedBegin) throw this.failedBegin.error;
    // A library whose takeover began the outermost transaction would have had a session to itself anyway.
    const mayChangeSession = this.isOfView || (this.takeover && !lender?.parent);
    try {
      return await this.inTransaction(() =>
        mayChangeSession || sql === undefined
          ? router.current().send(statement, sql, values)
          : this.sendOnSharedSession(statement, sql, values),
      );
    } catch (error) {
      // A library may hide the error's code, and `retries` must still see the conflict.
      if (lender?.connection.rules.isConflict(error)) lender.root.failedStatement ??= { error };
      throw error;
    }
  }

  /** Refuses what needs a session of its own. A session lock does if it is meant to keep two borrowers apart. */
  private sendOnSharedSession<T>(
    statement: Statement<Connection, T>,
    sql: string,
    values: unknown,
  ): Promise<T> {
    const target = this.router.current();
    const keyword = this.dialect.needsSession(sql, values);
    if (keyword) throw sharedSessionError(keyword);
    const calls = this.dialect.sessionLockCalls(sql, values);
    if (calls.length === 0) return target.send(statement, sql, values);

    const held = (target.locks ??= []);
    const others = held.filter(({ borrower }) => borrower !== this && borrower.state === 'lent');
    if (calls.some(({ key }) => others.some((other) => !key || !other.key || key === other.key))) {
      throw sharedSessionError('A lock that another borrowed connection may hold');
    }
    for (const { key, takes } of calls) if (takes) held.push({ key, borrower: this });
    return target.send(statement, sql, values).then((answer) => {
      for (const { key, takes } of calls) {
        const index = takes ? -1 : held.findIndex((lock) => lock.key === key);
        if (index >= 0) held.splice(index, 1);
      }
      return answer;
    });
  }

  /** Carries out a command that `controlIn` found. Returns false if it is out of place, so that the guard refuses it. */
  private async control(command: string, modes: string): Promise<boolean> {
    if (command === 'COMMIT' || command === 'ROLLBACK') {
      const { failedBegin } = this;
      this.failedBegin = undefined;
      if (failedBegin && command === 'COMMIT') throw failedBegin.error;
      // Libraries send a ROLLBACK also after a BEGIN or COMMIT that has failed.
      if (!this.own && !this.takeover) return command === 'ROLLBACK' && this.hasBegun;
      await this.end(command === 'COMMIT');
    } else if (command === 'SET') {
      if (this.own || this.takeover) await this.changeModes(modes);
      else this.nextModes += modes;
    } else {
      const isSecondBegin = this.takeover ? this.hasBegun : this.own !== undefined;
      if (isSecondBegin) return false;
      this.hasBegun = true;
      await (this.takeover ? this.changeModes(modes) : this.begin(this.nextModes + modes));
    }
    return true;
  }

  private async begin(modes: string): Promise<void> {
    const { router } = this;
    this.nextModes = '';
    this.failedBegin = undefined;
    try {
      const own = await this.inLender(() => {
        // This throws in late work, for which `begin` would start a new transaction.
        router.current();
        return router.begin(optionsIn(modes));
      });
      const parent = own.run(() => currentContext(router)?.transaction.parent);
      this.own = guardingHooks(own, parent);
    } catch (error) {
      this.failedBegin = { error };
      throw error;
    }
  }

  private async end(commits: boolean): Promise<void> {
    const { own } = this;
    this.own = undefined;
    await (commits ? own?.commit() : own?.rollback());
  }

  /** In a savepoint this only checks the isolation. An outermost transaction is sent the modes that its BEGIN lacked. */
  private async changeModes(modes: string): Promise<void> {
    const { isolation, readOnly } = optionsIn(modes);
    const { connection, parent } = this.transaction as Transaction;
    if (parent)
      return await this.inTransaction(() =>
        this.router.transaction(ignore, { propagation: 'join', isolation }),
      );
    const began = this.takeover?.options;
    const isNew = (isolation && isolation !== began?.isolation) || (readOnly && !began?.readOnly);
    if (!isNew && !modes.includes('deferrable')) return;
    const sql = `SET TRANSACTION${modes}`;
    await this.sendNow((on) => this.dialect.query(on, sql), sql);
    if (isolation) connection.isolation = isolation;
  }
}

/**
 * Makes the rollback of `own` doom its `parent` if a hook was added to the parent in the meantime. The code between a
 * library's BEGIN and ROLLBACK runs in the parent's context, so such a hook may announce writes that are being undone.
 */
export function guardingHooks(own: ManualTransaction, parent: Transaction | undefined): ManualTransaction {
  const hookCount = parent?.hookCount;
  return {
    ...own,
    async rollback() {
      if (parent && parent.hookCount !== hookCount) {
        parent.setRollbackOnly(
          "a hook was added while a library's own transaction was open, and that rolled back. " +
            'Pass the library to db.adopt()',
        );
      }
      await own.rollback();
    },
  };
}

export function sharedSessionError(what: string): TypeError {
  const why =
    "needs a session of its own, but inside a transaction the pool lends that transaction's connection";
  return pointAtCaller(new TypeError(`${what} ${why}. Take the connection and use it inside detached().`));
}
