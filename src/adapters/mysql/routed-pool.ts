/** Makes one mysql2 pool follow the current transaction. See databases/pools.ts for the terms. */
import { EventEmitter } from 'node:events';
import { promisify } from 'node:util';
import { ignore } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import { currentScope } from '../../scope/storage.js';
import { mayCloseCycle } from '../../transactions/row-waits.js';
import { sharedSessionError, type PoolDialect, type Sender } from '../databases/borrower.js';
import { poolRouters } from '../databases/drivers.js';
import { mysqlRules, needsSession, sessionLockCalls } from '../databases/mysql.js';
import { inCallersScope, plainMethod, PoolRouter, withoutContext } from '../databases/pools.js';
import { sqlRecords } from '../databases/sql-records.js';
import {
  Checkout,
  PLAIN_ROWS,
  type ConnectionState,
  type MysqlAnswer,
  type MysqlTarget,
} from './checkout.js';
import {
  argumentsOf,
  checkConnection,
  connectionsIn,
  interruptsOf,
  sqlOf,
  type CoreConnection,
  type CorePool,
  type MysqlCallback,
  type MysqlCommand,
  type OnConnection,
  type QueryMethod,
} from './internals.js';
import { Rows } from './rows.js';

const CHANGES_ISOLATION = /_isolation|(?:session|local)\s+transaction\s/i;
const NO_ROWS = { fieldCount: 0, affectedRows: 0, insertId: 0, info: '', serverStatus: 1, warningStatus: 0 };

const MYSQL: PoolDialect<Checkout> = {
  query: (checkout, sql) => checkout.send('query', sql),
  answerTo: () => [{ ...NO_ROWS }, undefined],
  needsSession,
  sessionLockCalls,
};

/** Returns the pool's one router, and routes the pool if it isn't yet. It takes a pool with promises or callbacks. */
export function mysqlRouter(given: object): MysqlRouter {
  const pool = ('pool' in given ? given.pool : given) as CorePool;
  noteClient(given);
  return (poolRouters().get(pool) as MysqlRouter | undefined) ?? new MysqlRouter(() => pool).route(pool);
}

export class MysqlRouter extends PoolRouter<Checkout> {
  private readonly states = new WeakMap<CoreConnection, ConnectionState>();
  private readonly lent = new WeakSet<CoreConnection>();

  constructor(poolOf: () => CorePool) {
    const execute = (sql: string, values: string[]): Promise<unknown> =>
      promisify((done: MysqlCallback) => poolOf().execute({ sql, ...PLAIN_ROWS }, values, done))();
    super(poolOf, MYSQL, {
      begin: (run, options) => this.checkOut().then((checkout) => checkout.transact(run, options)),
      beginsReadOnly: true,
      rules: mysqlRules,
      records: sqlRecords('mysql', {
        query: async (sql, values) => (await execute(sql, values)) as unknown[],
        execute: async (sql, values) => ((await execute(sql, values)) as typeof NO_ROWS).affectedRows,
      }),
      // To mysql2, a limit of 0 is no limit.
      get maxConnections() {
        return poolOf().config.connectionLimit || undefined;
      },
    });
  }

  /** Changes this one pool and its connections, and no prototype. */
  route(pool: CorePool): this {
    for (const connection of connectionsIn(pool)) this.watch(connection);
    const getConnection = withoutContext(plainMethod(pool, 'getConnection'));
    const take = (done: OnConnection): void =>
      void getConnection.call(pool, (error: unknown, connection?: CoreConnection) => {
        if (connection) this.watch(connection);
        done(error, connection);
      });
    this.register(pool, take);

    pool.getConnection = (done) => {
      if (!this.isRouting) return take(inCallersScope(done));
      this.unlessLate(
        () => process.nextTick(done, null, this.lend()),
        () => take(inCallersScope(done)),
      ).catch((error: unknown) => process.nextTick(done, error));
    };

    // If the connection has broken, mysql2 asks for another on behalf of a waiter, who is no part of our transaction.
    const releaseConnection = withoutContext(plainMethod(pool, 'releaseConnection'));
    pool.releaseConnection = (connection) =>
      this.lent.has(connection) ? connection.release() : void releaseConnection.call(pool, connection);

    const sender: Sender<Checkout> = {
      send: (statement, sql) =>
        this.unlessLate(
          () => this.current().send(statement, sql),
          () => this.checkOut().then((checkout) => statement(checkout).finally(() => checkout.release())),
        ),
    };
    for (const method of ['query', 'execute'] as const) {
      const plain = plainMethod(pool, method);
      pool[method] = (...args) => {
        if (!this.isRouting) return plain.apply(pool, args);
        const rows = queryThrough(sender, method, args);
        return method === 'query' ? rows : undefined;
      };
    }
    return this;
  }

  private checkOut(): Promise<Checkout> {
    return new Promise((resolve, reject) =>
      this.take((error: unknown, connection?: CoreConnection) =>
        connection
          ? resolve(new Checkout(connection, this.states.get(connection) as ConnectionState))
          : reject(error),
      ),
    );
  }

  /** Returns a lent connection. It inherits `config`, `escape`, `promise` and so on from the real one. */
  private lend(): CoreConnection {
    const borrower = this.borrow();
    const lent = Object.create((this.current() as MysqlTarget).connection) as CoreConnection;
    // Give it listeners of its own, or it would share the real connection's.
    Reflect.apply(EventEmitter, lent, []);
    this.lent.add(lent);
    let latest: EventEmitter | undefined;
    const close = (done?: MysqlCallback): void => {
      borrower.close();
      if (done) process.nextTick(done);
    };
    return Object.assign(lent, {
      query: (...args: unknown[]) => (latest = queryThrough(borrower, 'query', args)),
      execute: (...args: unknown[]) => (latest = queryThrough(borrower, 'execute', args)),
      // A real prepared statement would bypass the guard.
      prepare(query: unknown, done: MysqlCallback) {
        const execute = (...args: unknown[]): MysqlCommand => lent.execute(query, ...args);
        process.nextTick(done, null, { execute, close: ignore });
      },
      ping: (done: MysqlCallback = ignore) => process.nextTick(done, null),
      pause: () => latest instanceof Rows && latest.pause(),
      resume: () => latest instanceof Rows && latest.resume(),
      addCommand() {
        throw sharedSessionError('A change of user or a reset');
      },
      release: () => borrower.release(lent),
      close,
      destroy: close,
      end: close,
    });
  }

  /**
   * Prepares a real connection for the times when it isn't checked out. It then refuses statements from inside a
   * transaction, and runs each callback in the scope of the code that sent the statement.
   */
  private watch(connection: CoreConnection): void {
    if (this.states.has(connection)) return;
    checkConnection(connection);
    const state: ConnectionState = { isCheckedOut: false, isolation: undefined };
    this.states.set(connection, state);
    const release = connection.release.bind(connection);
    // The connection's last user still has this object. If that releases it again, a transaction must keep it.
    connection.release = () => {
      if (!state.isCheckedOut) release();
    };
    const addCommand = connection.addCommand.bind(connection);
    connection.addCommand = (command) => {
      const isStatement = 'sql' in command;
      // A change of user and a reset have no text, and both restore the server's default isolation.
      if (isStatement ? CHANGES_ISOLATION.test(command.sql ?? '') : !('query' in command))
        state.isolation = undefined;
      if (state.isCheckedOut) return addCommand(command);
      if (isStatement)
        this.refuseOlderConnection(command.sql, () => void connection.query('ROLLBACK', ignore));
      if (!command.onResult) command.emit = inCallersScope(command.emit.bind(command));
      else command.onResult = inCallersScope(this.unlessDeadlocked(connection, command.onResult));
      return addCommand(command);
    };
  }

  private unlessDeadlocked(connection: CoreConnection, done: MysqlCallback): MysqlCallback {
    if (!mayCloseCycle(currentScope())) return done;
    const finish = this.watchForDeadlock(interruptsOf(connection));
    return (error, ...results) => {
      const deadlock = finish();
      if (error && deadlock) void deadlock.then(done);
      else done(error, ...results);
    };
  }
}

/** Does what a connection's `query` or `execute` does with `args`, but sends the statement through `sender`. */
function queryThrough(sender: Sender<Checkout>, method: QueryMethod, args: unknown[]): EventEmitter {
  const made = args[0] instanceof EventEmitter ? (args[0] as MysqlCommand) : undefined;
  const [query, given, last] = made ? argumentsOf(made) : args;
  const [values, done] = (typeof given === 'function' ? [undefined, given] : [given, last]) as [
    unknown,
    MysqlCallback?,
  ];
  const rows = new Rows(made);
  const statement = (checkout: Checkout): Promise<unknown> =>
    done ? checkout.send(method, query, values) : checkout.stream(method, query, values, rows);
  // A callback or listener runs in a tick of its own, so that what it throws is an uncaught exception, as with mysql2.
  sender.send(statement, sqlOf(query), values ?? (query as { values?: unknown }).values).then(
    (answer) => done && process.nextTick(done, null, ...(answer as MysqlAnswer)),
    (error: unknown) => process.nextTick(done ?? rows.fail, error),
  );
  return made ?? rows;
}
