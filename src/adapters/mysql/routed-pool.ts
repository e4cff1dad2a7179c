/** Makes one mysql2 pool follow the current transaction. See databases/pools.ts for the terms. */
import { EventEmitter } from 'node:events';
import { promisify } from 'node:util';
import { ignore } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import { currentScope } from '../../scope/storage.js';
import { mayCloseCycle, watchRowWaits } from '../../transactions/row-waits.js';
import { sharedSessionError, type Borrower } from '../databases/borrower.js';
import { poolRouters } from '../databases/drivers.js';
import { mysqlRules, needsSession, sessionLocks } from '../databases/mysql.js';
import {
  inCallersScope,
  plainMethod,
  PoolRouter,
  withoutContext,
  type PoolKind,
} from '../databases/pools.js';
import { sqlRecords } from '../databases/sql-records.js';
import { Checkout, type ConnectionState, type MysqlLine } from './checkout.js';
import {
  cancelStatement,
  checkConnection,
  connectionsIn,
  destroyConnection,
  type CoreConnection,
  type CorePool,
  type MysqlCallback,
  type MysqlCommand,
  type OnConnection,
} from './internals.js';
import { PLAIN_ROWS, request, Rows } from './queries.js';

const METHODS = ['query', 'execute'] as const;
const CHANGES_ISOLATION = /_isolation|(?:session|local)\s+transaction\s/i;
const NO_ROWS = { fieldCount: 0, affectedRows: 0, insertId: 0, info: '', serverStatus: 1, warningStatus: 0 };

/** Returns the pool's one router, and routes the pool if it isn't yet. It takes a pool of either API. */
export function mysqlRouter(given: object): MysqlRouter {
  const pool = ('pool' in given ? given.pool : given) as CorePool;
  noteClient(given);
  return (poolRouters().get(pool) as MysqlRouter | undefined) ?? new MysqlRouter(() => pool).route(pool);
}

export class MysqlRouter extends PoolRouter<Checkout> {
  private readonly states = new WeakMap<CoreConnection, ConnectionState>();
  private readonly lent = new WeakSet<CoreConnection>();
  /** Takes a connection past the routing, from the pool that was routed last. */
  private take: (done: OnConnection) => void = ignore;

  /** @param poolOf Returns the pool, which has been passed to `route` by then. */
  constructor(private readonly poolOf: () => CorePool) {
    const checkOut = (): Promise<Checkout> => this.checkOut();
    const record = (sql: string, values: string[]): Promise<unknown> =>
      promisify((done: MysqlCallback) => poolOf().execute({ sql, ...PLAIN_ROWS }, values, done))();
    const connections: PoolKind<Checkout>['connections'] = {
      // To mysql2, a limit of 0 is no limit.
      get maxConnections() {
        return poolOf().config.connectionLimit || undefined;
      },
      beginsReadOnly: true,
      rules: mysqlRules,
      records: sqlRecords('mysql', {
        query: async (sql, values) => (await record(sql, values)) as unknown[],
        execute: async (sql, values) => ((await record(sql, values)) as typeof NO_ROWS).affectedRows,
      }),
      begin: (run, options) => checkOut().then((checkout) => checkout.transact(run, options)),
    };
    super({
      connections,
      pool: poolOf,
      query: (checkout, sql) => checkout.send('query', sql),
      answerTo: () => [{ ...NO_ROWS }, undefined],
      needsSession,
      sessionLocks,
    });
  }

  /** Changes this one pool and its connections, and no prototype. */
  route(pool: CorePool): this {
    for (const connection of connectionsIn(pool)) this.watch(connection);
    poolRouters().set(pool, this);
    noteClient(pool);

    const getConnection = withoutContext(plainMethod(pool, 'getConnection'));
    const take = (this.take = (done) =>
      void getConnection.call(pool, (error: unknown, connection?: CoreConnection) => {
        if (connection) this.watch(connection);
        done(error, connection);
      }));
    pool.getConnection = (done) => {
      if (!this.isRouting) return take(inCallersScope(done));
      const lend = (borrower: Borrower<Checkout>): void =>
        process.nextTick(done, null, this.connectionFor(borrower));
      this.lend(lend, () => take(inCallersScope(done))).catch((error: unknown) =>
        process.nextTick(done, error),
      );
    };

    // After a connection has broken, this asks for another on behalf of a waiter, who is no part of our transaction.
    const releaseConnection = withoutContext(plainMethod(pool, 'releaseConnection'));
    pool.releaseConnection = (connection) =>
      this.lent.has(connection) ? connection.release() : void releaseConnection.call(pool, connection);

    for (const method of METHODS) {
      const plain = plainMethod(pool, method);
      pool[method] = (...args) => {
        // The plain method takes its connection through `getConnection`.
        if (!this.isRouting) return plain.apply(pool, args);
        const rows = request(method, args, (sql, values, statement) =>
          this.send(
            (sender) => sender.send(sql, values, statement),
            () => this.checkOut().then((checkout) => statement(checkout).finally(() => checkout.release())),
          ),
        );
        return method === 'query' ? rows : undefined;
      };
    }
    return this;
  }

  private checkOut(): Promise<Checkout> {
    return new Promise((resolve, reject) => {
      // Before a data source is initialised, this throws.
      this.poolOf();
      this.take((error, connection) =>
        connection
          ? resolve(new Checkout(connection, this.states.get(connection) as ConnectionState))
          : reject(error),
      );
    });
  }

  /** Prepares a real connection, for the times when no transaction of ours has it. */
  private watch(connection: CoreConnection): void {
    if (this.states.has(connection)) return;
    checkConnection(connection);
    const state: ConnectionState = { isOurs: false, isolation: undefined };
    this.states.set(connection, state);
    const release = connection.release.bind(connection);
    // The last holder may release it again, as Knex does after a stream, when a transaction has it already.
    connection.release = () => {
      if (!state.isOurs) release();
    };
    const addCommand = connection.addCommand.bind(connection);
    connection.addCommand = (command) => {
      const isStatement = 'sql' in command;
      // A change of user and a reset have no text, and both restore the server's isolation.
      if (isStatement ? CHANGES_ISOLATION.test(command.sql ?? '') : !('query' in command))
        state.isolation = undefined;
      if (state.isOurs) return addCommand(command);
      if (isStatement)
        this.refuseOlderConnection(command.sql, () => void connection.query('ROLLBACK', ignore));
      if (!command.onResult) command.emit = inCallersScope(command.emit.bind(command));
      else command.onResult = inCallersScope(this.watchingRowWaits(connection, command.onResult));
      return addCommand(command);
    };
  }

  /** Outside a transaction, a statement may still wait for a row of one that waits for it. */
  private watchingRowWaits(connection: CoreConnection, done: MysqlCallback): MysqlCallback {
    if (!mayCloseCycle(currentScope())) return done;
    let deadlock: Promise<unknown> | undefined;
    const stop = watchRowWaits(this.manager, connection.threadId, (error) => {
      deadlock = cancelStatement(connection).then(
        () => error,
        () => (destroyConnection(connection), error),
      );
    });
    return (error, ...results) => {
      stop?.();
      if (error && deadlock) void deadlock.then(done);
      else done(error, ...results);
    };
  }

  /** What a borrower gets. It inherits `config`, `escape`, `promise` and so on from the real connection. */
  private connectionFor(borrower: Borrower<Checkout>): CoreConnection {
    const lent = Object.create((this.current() as MysqlLine).connection) as CoreConnection;
    // It has listeners of its own.
    Reflect.apply(EventEmitter, lent, []);
    this.lent.add(lent);
    let latest: EventEmitter | undefined;
    const send = borrower.send.bind(borrower);
    let isClosed = false;
    const close = (done?: MysqlCallback): void => {
      isClosed = true;
      borrower.release();
      if (done) process.nextTick(done);
    };
    return Object.assign(lent, {
      query: (...args: unknown[]) => (latest = request('query', args, send)),
      execute: (...args: unknown[]) => (latest = request('execute', args, send)),
      // A real prepared statement would pass the guard by.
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
      release(): void {
        // A `finally` may release what its `catch` has closed, and Knex releases the connection of each stream twice.
        if (borrower.release() || isClosed || '__knexUid' in lent) return;
        throw new Error('Release called on client which has already been released to the pool.');
      },
      close,
      destroy: close,
      end: close,
    });
  }
}
