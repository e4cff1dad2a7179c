/** The connection that a routed pool lends inside a transaction, whatever the database. See pools.ts for the terms. */
import { pointAtCaller } from '../../core/stack.js';
import { ignore } from '../../core/thenable.js';
import { currentContext } from '../../transactions/context.js';
import { ISOLATIONS } from '../../transactions/driver.js';
import type { Anchor, LibraryOptions, ManualTransaction, Router } from '../../transactions/router.js';
import type { Transaction } from '../../transactions/transaction.js';
import { currentTakeover, type Takeover } from '../adopt/takeover.js';

/** Sends statements on the connection of one transaction, through its guard. */
export interface Line<Connection> {
  send<T>(statement: (connection: Connection) => PromiseLike<T>, sql?: string): Promise<T>;
  /** The session locks that borrowers have taken. If one is left at the end, closing the connection releases it. */
  locks?: { readonly key: string | undefined; readonly borrower: { readonly isReleased: boolean } }[];
}

/** A call that takes or releases a lock of the session. Its key is absent if the text doesn't show it. */
export interface SessionLock {
  readonly key: string | undefined;
  readonly takes: boolean;
}

/** What differs between pg and mysql2. */
export interface PoolDialect<Connection> {
  /** Sends SQL with no values. */
  query(connection: Connection, sql: string): PromiseLike<unknown>;
  /** The library's result for a command that was not sent as it stood, such as `'BEGIN'`. */
  answerTo(command: string): unknown;
  /** The keyword of a statement in `sql` that needs a session of its own, if there is one. */
  needsSession(sql: string, values: unknown): string | undefined;
  sessionLocks(sql: string, values: unknown): readonly SessionLock[];
  /** Called before each statement, in the context of its transaction. */
  beforeStatement?(router: object, sql: string, values: unknown): void;
}

const MODES = String.raw`((?:[\s,]+(?:isolation|level|read|write|only|(?:un)?committed|repeatable|serializable|not|deferrable))*)`;
const CONTROL = new RegExp(
  String.raw`^\s*(begin|start(?=\s+transaction)|set(?=\s+transaction)|commit|end|rollback|abort)(?:\s+(?:work|transaction))?${MODES}\s*(?:;\s*)?$`,
  'i',
);
const ENDS: Partial<Record<string, string>> = { END: 'COMMIT', ABORT: 'ROLLBACK' };

/** Reads a statement that begins or ends a transaction, or sets its modes. */
export function controlIn(sql: string | undefined): { command: string; modes: string } | undefined {
  const match = CONTROL.exec(sql ?? '');
  if (!match) return undefined;
  const word = match[1].toUpperCase();
  return { command: ENDS[word] ?? word, modes: match[2].toLowerCase() };
}

export class Borrower<Connection> {
  isReleased = false;
  private readonly home: Anchor;
  /** Absent only in a sandbox, which lends outside transactions too. */
  private readonly transaction: Transaction | undefined;
  /** The savepoint or transaction that its BEGIN has opened, until its COMMIT or ROLLBACK. */
  private own: ManualTransaction | undefined;
  /** Why its BEGIN failed. Statements that were queued behind that must not run without it. */
  private failedBegin: { readonly error: unknown } | undefined;
  private hasBegun = false;
  /** What a SET TRANSACTION has asked of the next BEGIN. */
  private nextModes = '';
  /** The last statement that later ones must wait for, until it has settled. */
  private last: Promise<void> | undefined;

  /** @param isOfView It stands for `db.current()`, so it may change the session but not send BEGIN. */
  constructor(
    private readonly router: Router<Line<Connection>>,
    private readonly dialect: PoolDialect<Connection>,
    private readonly isOfView: boolean,
    private readonly takeover: Takeover | undefined,
  ) {
    router.current();
    this.home = router.anchor();
    this.transaction = currentContext(router)?.transaction;
    this.own = takeover?.manual;
  }

  /** Runs `work` in the transaction that this borrower's statements belong to. */
  at<R>(work: () => R): R {
    return (this.own?.run ?? this.home)(work);
  }

  /** Sends one statement, or turns it into a savepoint's command. */
  send<T>(
    sql: string | undefined,
    values: unknown,
    statement: (on: Connection) => PromiseLike<T>,
  ): Promise<T> {
    if (this.isReleased) {
      return Promise.reject(pointAtCaller(new TypeError('This connection has been released. Take another.')));
    }
    const { takeover } = this;
    const mayControl = takeover
      ? takeover.manual !== undefined || currentTakeover() === takeover
      : !this.isOfView;
    const control = mayControl && controlIn(sql);
    const send = (): Promise<T> => this.statement(sql, values, statement);
    if (!control) return this.last ? this.inOrder(send) : send();
    return this.inOrder(async () => {
      const isHandled = await this.control(control.command, control.modes);
      return isHandled ? (this.dialect.answerTo(control.command) as T) : await send();
    });
  }

  /** Rolls back what it has left open. Returns false if it had been released already. */
  release(): boolean {
    if (this.isReleased) return false;
    this.isReleased = true;
    if (this.own || this.last) void this.inOrder(() => this.end(false));
    return true;
  }

  private inOrder<T>(step: () => Promise<T>): Promise<T> {
    const answer = this.last ? this.last.then(step) : step();
    const clear = (): void => {
      if (this.last === last) this.last = undefined;
    };
    const last: Promise<void> = (this.last = answer.then(clear, clear));
    return answer;
  }

  private async statement<T>(
    sql: string | undefined,
    values: unknown,
    statement: (on: Connection) => PromiseLike<T>,
  ): Promise<T> {
    const { router, dialect, transaction } = this;
    if (this.failedBegin) throw this.failedBegin.error;
    try {
      return await this.at(() => {
        const line = router.current();
        if (sql === undefined) return line.send(statement);
        const send = (): Promise<T> => {
          dialect.beforeStatement?.(router, sql, values);
          return line.send(statement, sql);
        };
        const ownsSession = this.isOfView || (this.takeover && !transaction?.parent);
        return ownsSession ? send() : this.onSharedSession(line, sql, values, send);
      });
    } catch (error) {
      // A library may hide the error's code, and `retries` must still see the conflict.
      if (transaction?.connection.rules.isConflict(error)) transaction.root.failedStatement ??= { error };
      throw error;
    }
  }

  /** Refuses what needs a session of its own, such as a lock that is to keep two borrowers apart. */
  private onSharedSession<T>(
    line: Line<Connection>,
    sql: string,
    values: unknown,
    send: () => Promise<T>,
  ): Promise<T> {
    const keyword = this.dialect.needsSession(sql, values);
    if (keyword) throw sharedSessionError(keyword);
    const calls = this.dialect.sessionLocks(sql, values);
    if (calls.length === 0) return send();

    const held = (line.locks ??= []);
    const others = held.filter(({ borrower }) => borrower !== this && !borrower.isReleased);
    if (calls.some(({ key }) => others.some((other) => !key || !other.key || key === other.key))) {
      throw sharedSessionError('A lock that another borrowed connection may hold');
    }
    for (const { key, takes } of calls) if (takes) held.push({ key, borrower: this });
    return send().then((answer) => {
      for (const { key, takes } of calls) {
        const index = takes ? -1 : held.findIndex((lock) => lock.key === key);
        if (index >= 0) held.splice(index, 1);
      }
      return answer;
    });
  }

  /** Returns false for a command that is out of place, which the guard then refuses. */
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
    } else if (this.takeover ? this.hasBegun : this.own) {
      return false;
    } else {
      this.hasBegun = true;
      await (this.takeover ? this.changeModes(modes) : this.begin(this.nextModes + modes));
    }
    return true;
  }

  private async begin(modes: string): Promise<void> {
    this.nextModes = '';
    this.failedBegin = undefined;
    try {
      const own = await this.home(() => {
        // After a commit, `begin` alone would start a transaction afresh.
        this.router.current();
        return this.router.begin(optionsIn(modes));
      });
      this.own = guardingHooks(
        own,
        own.run(() => currentContext(this.router)?.transaction.parent),
      );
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
    const { router } = this;
    const { isolation, readOnly } = optionsIn(modes);
    const { connection, parent } = this.at(() => currentContext(router)?.transaction as Transaction);
    if (parent) return await this.at(() => router.transaction(ignore, { propagation: 'join', isolation }));
    const began = this.takeover?.options;
    const isNew = (isolation && isolation !== began?.isolation) || (readOnly && !began?.readOnly);
    if (!isNew && !modes.includes('deferrable')) return;
    const sql = `SET TRANSACTION${modes}`;
    await this.statement(sql, undefined, (on) => this.dialect.query(on, sql));
    if (isolation) connection.isolation = isolation;
  }
}

function optionsIn(modes: string): LibraryOptions {
  const words = modes.replace(/\s+/g, ' ');
  const isolation = ISOLATIONS.find((name) => words.includes(name));
  return { isolation, readOnly: words.includes('read only') };
}

/**
 * The code between a borrower's BEGIN and ROLLBACK runs in the context of `parent`. A hook that was added there in
 * that time may announce what the rollback undoes.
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
