/** Makes one pg pool follow the current transaction. See databases/pools.ts for the terms. */
import type { Pool, PoolClient } from 'pg';
import { pointAtCaller } from '../../core/stack.js';
import { ignore } from '../../core/thenable.js';
import { noteClient } from '../../scope/clients.js';
import { currentScope } from '../../scope/storage.js';
import { mayCloseCycle } from '../../transactions/row-waits.js';
import type { Borrower, Line } from '../databases/borrower.js';
import { poolRouters } from '../databases/drivers.js';
import { inCallersScope, plainMethod, PoolRouter, type Sender } from '../databases/pools.js';
import { confineSettings, needsSession, sessionLocks } from '../databases/postgresql-session.js';
import { refuseUnknownPrisma } from '../prisma/unknown-client.js';
import { connectionsOf, stateOf, unlessDeadlocked, type OnClient } from './connections.js';
import { clientClassOf, watchClients } from './internals.js';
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

/** Returns the pool's one router, and routes the pool if it isn't yet. */
export function pgRouter(pool: Pool): PgRouter {
  return (poolRouters().get(pool) as PgRouter | undefined) ?? new PgRouter(() => pool).route(pool);
}

export class PgRouter extends PoolRouter<PoolClient> {
  /** The `connect` of the pool that was routed last, as it was before. */
  private plainConnect: (done: OnClient) => unknown = ignore;

  /** @param poolOf Returns the pool, which has been passed to `route` by then. */
  constructor(private readonly poolOf: () => Pool) {
    const take = (done: OnClient): void => {
      // Before a data source is initialised, this throws.
      poolOf();
      this.plainConnect(done);
    };
    super({
      connections: connectionsOf(poolOf, take),
      pool: poolOf,
      query: (client, sql) => client.query(sql),
      answerTo: (command) => ({ command, rowCount: null, oid: null, rows: [], fields: [] }),
      needsSession,
      sessionLocks,
      beforeStatement: confineSettings,
    });
  }

  /** Changes this one pool and its clients, and no prototype. */
  route(pool: Pool): this {
    watchClients(pool, (client) => this.watch(client));
    poolRouters().set(pool, this);
    noteClient(pool);
    pool.on('error', (error) => {
      if (pool.listenerCount('error') === 1) console.error('An idle connection of a pg pool broke:', error);
    });

    const [connect, query] = [plainMethod(pool, 'connect'), plainMethod(pool, 'query')];
    this.plainConnect = connect.bind(pool);

    pool.connect = ((callback?: OnClient): unknown => {
      if (!this.isRouting) return connect.call(pool, callback && inCallersScope(callback));
      const lent = this.lend(
        (borrower) => this.clientFor(borrower),
        () => connect.call(pool) as Promise<PoolClient>,
      );
      if (!callback) return lent;
      return deliver(lent, (error, client?: PoolClient) =>
        callback(
          error ?? undefined,
          client,
          client ? (isBroken?: boolean) => client.release(isBroken) : ignore,
        ),
      );
    }) as Pool['connect'];

    pool.query = ((...args: unknown[]): unknown => {
      const [config] = args;
      // The pool's own query takes its connection through `connect`.
      if (!this.isRouting || isSubmittable(config) || typeof config === 'function')
        return query.apply(pool, args);
      const inside = (sender: Sender<PoolClient>): Promise<unknown> => {
        refuseUnknownPrisma(pool, config);
        return sendQuery(sender, args);
      };
      const plain = (): unknown => query.apply(pool, withoutCallback(args));
      return deliver(this.send(inside, plain), callbackIn(args));
    }) as Pool['query'];
    return this;
  }

  /** `pgDriver` has the pool as its plain handle, and in each transaction one that stays on that transaction. */
  override handleFor(handle: unknown, line: Line<PoolClient>): unknown {
    if (handle !== this.poolOf()) return handle;
    const sender = this.senderOn(line);
    return {
      query: (...args: unknown[]) => queryThrough(this, sender, args),
      connect: (callback?: PgCallback) => {
        if (this.current() === line) return this.poolOf().connect(callback as never);
        throw pointAtCaller(
          new TypeError("A handle's connect() works only inside the handle's transaction."),
        );
      },
    };
  }

  /** Makes a real client refuse statements from inside a transaction, and answer others in their sender's scope. */
  private watch(client: PoolClient): void {
    const state = stateOf(client);
    const query = plainMethod(client, 'query');
    const rollBack = (): void => void query.call(client, 'ROLLBACK', ignore);
    client.query = ((...args: unknown[]): unknown => {
      if (state.isOurs) return query.apply(client, args);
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
        const send = (): Promise<unknown> => query.apply(client, withoutCallback(args)) as Promise<unknown>;
        return deliver(unlessDeadlocked(this.manager, client, send), callback);
      } else if (typeof callback === 'function') {
        return query.call(client, config, values === callback ? undefined : values, inCallersScope(callback));
      }
      return query.apply(client, args);
    }) as PoolClient['query'];
  }

  /** What a borrower gets. It is a `Client`, for the sake of `instanceof` and methods such as `escapeLiteral`. */
  private clientFor(borrower: Borrower<PoolClient>): PoolClient {
    const pool = this.poolOf();
    const lent = Object.create(clientClassOf(pool).prototype as object) as PoolClient;
    return Object.assign(lent, {
      query: (...args: unknown[]) => {
        refuseUnknownPrisma(pool, args[0]);
        return queryThrough(this, borrower, args);
      },
      end: (callback?: PgCallback) => deliver(Promise.resolve(void borrower.release()), callback),
      release(): void {
        // Knex releases the connection of each stream twice.
        if (borrower.release() || '__knexUid' in lent) return;
        throw new Error('Release called on client which has already been released to the pool.');
      },
    });
  }
}
