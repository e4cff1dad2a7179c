/** Makes one pg pool follow the current transaction. See databases/pools.ts for the terms. */
import type { Pool, PoolClient } from 'pg';
import { pointAtCaller } from '../../core/stack.js';
import { ignore } from '../../core/thenable.js';
import { currentScope } from '../../scope/storage.js';
import { mayCloseCycle } from '../../transactions/row-waits.js';
import type { PoolDialect, PoolTarget } from '../databases/borrower.js';
import { poolRouters } from '../databases/drivers.js';
import { inCallersScope, plainMethod, PoolRouter } from '../databases/pools.js';
import { needsSession, sessionLockCalls } from '../databases/postgresql-session.js';
import { postgresqlRules } from '../databases/postgresql.js';
import { sqlRecords } from '../databases/sql-records.js';
import { refuseUnknownPrisma } from '../prisma/unknown-client.js';
import { stateOf, transact } from './checkout.js';
import { clientClassOf, interruptsOf, watchClients } from './internals.js';
import {
  bindSubmittable,
  callbackIn,
  deliver,
  isSubmittable,
  queryThrough,
  sendQuery,
  textOf,
  withoutCallback,
  type PgCallback,
} from './queries.js';

type OnClient = (
  error: unknown,
  client: PoolClient | undefined,
  release: (mustClose?: boolean) => void,
) => void;

const PG: PoolDialect<PoolClient> = {
  query: (client, sql) => client.query(sql),
  answerTo: (command) => ({ command, rowCount: null, oid: null, rows: [], fields: [] }),
  needsSession,
  sessionLockCalls,
};

/** Returns the pool's one router, and routes the pool if it isn't yet. */
export function pgRouter(pool: Pool): PgRouter {
  return (poolRouters().get(pool) as PgRouter | undefined) ?? new PgRouter(() => pool).route(pool);
}

export class PgRouter extends PoolRouter<PoolClient> {
  constructor(poolOf: () => Pool) {
    super(poolOf, PG, {
      begin: (run, options) => transact(this, run, options),
      beginsReadOnly: true,
      rules: postgresqlRules,
      records: sqlRecords('postgresql', {
        query: async (sql, values) => (await poolOf().query<object>(sql, values)).rows,
        execute: async (sql, values) => (await poolOf().query(sql, values)).rowCount ?? 0,
      }),
      get maxConnections() {
        return poolOf().options.max;
      },
    });
  }

  /** Changes this one pool and its clients, and no prototype. */
  route(pool: Pool): this {
    const [connect, query] = [plainMethod(pool, 'connect'), plainMethod(pool, 'query')];
    watchClients(pool, (client) => this.watch(client));
    this.register(pool, connect.bind(pool));
    pool.on('error', (error) => {
      if (pool.listenerCount('error') === 1) console.error('An idle connection of a pg pool broke:', error);
    });

    pool.connect = ((callback?: OnClient): unknown => {
      if (!this.isRouting) return connect.call(pool, callback && inCallersScope(callback));
      const lent = this.unlessLate(
        () => this.lend(pool),
        () => connect.call(pool) as Promise<PoolClient>,
      );
      if (!callback) return lent;
      return deliver(lent, (error, client?: PoolClient) =>
        callback(error ?? undefined, client, (mustClose) => client?.release(mustClose)),
      );
    }) as Pool['connect'];

    pool.query = ((...args: unknown[]): unknown => {
      const [config] = args;
      // The pool's own `query` takes its connection through `connect`, so inside a transaction it is a borrower.
      if (!this.isRouting || isSubmittable(config) || typeof config === 'function')
        return query.apply(pool, args);
      const inside = (): Promise<unknown> => {
        const target = this.current();
        refuseUnknownPrisma(pool, config);
        return sendQuery(target, args);
      };
      const outside = (): unknown => query.apply(pool, withoutCallback(args));
      return deliver(this.unlessLate(inside, outside), callbackIn(args));
    }) as Pool['query'];
    return this;
  }

  /** Inside a transaction, `pgDriver` has a handle that stays on that transaction wherever it is passed. */
  override handleFor(handle: unknown, target: PoolTarget<PoolClient>): unknown {
    if (handle !== this.poolOf()) return handle;
    return {
      query: (...args: unknown[]) => queryThrough(this, target, args),
      connect: (callback?: PgCallback) => {
        if (this.current() === target) return (handle as Pool).connect(callback as never);
        throw pointAtCaller(
          new TypeError("A handle's connect() works only inside the handle's transaction."),
        );
      },
    };
  }

  /** Returns a lent connection. It is a `Client`, for the sake of `instanceof` and methods such as `escapeLiteral`. */
  private lend(pool: Pool): PoolClient {
    const borrower = this.borrow();
    const lent = Object.create(clientClassOf(pool).prototype as object) as PoolClient;
    return Object.assign(lent, {
      query: (...args: unknown[]) => {
        refuseUnknownPrisma(pool, args[0]);
        return queryThrough(this, borrower, args);
      },
      end: (callback?: PgCallback) => deliver(Promise.resolve(borrower.close()), callback),
      release: () => borrower.release(lent),
    });
  }

  /**
   * Prepares a real client for the times when it isn't checked out. It then refuses statements from inside a
   * transaction, and runs each callback in the scope of the code that sent the statement.
   */
  private watch(client: PoolClient): void {
    const state = stateOf(client);
    const query = plainMethod(client, 'query');
    const rollBack = (): void => void query.call(client, 'ROLLBACK', ignore);
    const unlessDeadlocked = async (args: unknown[]): Promise<unknown> => {
      const finish = this.watchForDeadlock(interruptsOf(client));
      try {
        return await query.apply(client, args);
      } catch (error) {
        throw (await finish()) ?? error;
      } finally {
        const deadlock = finish();
        if (deadlock) await deadlock;
      }
    };
    client.query = ((...args: unknown[]): unknown => {
      if (state.isCheckedOut) return query.apply(client, args);
      const [config, values] = args;
      const callback = callbackIn(args) ?? (config as { callback?: PgCallback } | undefined)?.callback;
      try {
        this.refuseOlderConnection(textOf(config), rollBack);
      } catch (error) {
        if (isSubmittable(config)) throw error;
        return deliver(Promise.reject(error), callback);
      }
      if (isSubmittable(config)) {
        bindSubmittable(config);
      } else if (mayCloseCycle(currentScope())) {
        return deliver(unlessDeadlocked(withoutCallback(args)), callback);
      } else if (typeof callback === 'function') {
        return query.call(client, config, values === callback ? undefined : values, inCallersScope(callback));
      }
      return query.apply(client, args);
    }) as PoolClient['query'];
  }
}
