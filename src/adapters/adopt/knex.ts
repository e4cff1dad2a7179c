import { isObject } from '../../core/thenable.js';
import type { Anchor, Router } from '../../transactions/router.js';
import { checkMembers, isolationOf, isPoolOf } from '../databases/drivers.js';
import { takeConnection, type MovedConnection } from './moved.js';
import { ownPoolError, takeOverUntilEnded } from './takeover.js';

export interface Knex {
  readonly client: KnexClient;
  parentTransaction?: Knex | undefined;
}

interface KnexClient {
  readonly dialect: string;
  readonly connectionSettings: object;
  readonly config: { readonly connectionPool?: unknown };
  transaction: (container: (trx: Knex) => unknown, config?: KnexConfig, outer?: unknown) => KnexTransaction;
}

interface KnexConfig {
  readonly connection?: unknown;
}

/** What `client.transaction` returns. These members are not in Knex's published types. */
interface KnexTransaction {
  readonly isolationLevel?: string;
  readonly readOnly?: boolean;
  /** Knex calls it a tick after `client.transaction`. It sends BEGIN, and settles after COMMIT or ROLLBACK. */
  acquireConnection: (...args: unknown[]) => Promise<unknown>;
}

export function isKnex(instance: unknown): instance is Knex {
  return typeof instance === 'function' && 'client' in instance && isObject(instance.client);
}

/** The settings by which a connection of Knex's own would parse rows. */
const PARSING = ['types', 'timezone', 'dateStrings', 'supportBigNumbers'];

/** For each of Knex's `trx` objects, the function that runs work inside its transaction. */
export const anchors = new WeakMap<object, Anchor>();

export function adoptKnex(router: Router<unknown>, knex: Knex, pool: object): void {
  if (!isPoolOf(router, knex.client.config.connectionPool)) {
    throw ownPoolError('Knex', 'knex({ client, connectionPool: pool }), which needs Knex 3.3');
  }
  moveKnex(router, knex, pool, knex);
}

/**
 * Makes Knex take its connections from `pool`, and takes its transactions over.
 *
 * @param adopted What `db.adopt` was given, which may be a library on top of Knex.
 */
export function moveKnex(router: Router<unknown>, knex: Knex, pool: object, adopted: object): void {
  const parsing = Object.entries(knex.client.connectionSettings).filter(([name]) => PARSING.includes(name));
  Object.assign(knex.client, {
    acquireConnection: () => takeConnection(pool, Object.fromEntries(parsing)),
    releaseConnection: (taken: MovedConnection & { __knex__disposed?: unknown }) =>
      Promise.resolve(taken.release(Boolean(taken.__knex__disposed))),
  });
  const { transaction: plain } = Object.getPrototypeOf(knex.client) as KnexClient;

  function begin(
    client: KnexClient,
    container: (trx: Knex) => unknown,
    config?: KnexConfig,
    parent?: Knex,
  ): KnexTransaction {
    const transaction = plain.call(
      client,
      (trx) => {
        const inTrx = router.anchor();
        anchors.set(trx, inTrx);
        // Use our savepoints, since Knex's wouldn't discard their hooks at a rollback.
        trx.client.transaction = (nested, options) => inTrx(() => begin(client, nested, options, trx));
        if (parent) trx.parentTransaction = parent;
        return container(trx);
      },
      config,
    );
    checkMembers('db.adopt', 'Knex', { acquireConnection: transaction.acquireConnection });
    const acquire = transaction.acquireConnection.bind(transaction);
    transaction.acquireConnection = async (...args) => {
      const { isolationLevel, readOnly } = transaction;
      const options = {
        isolation: isolationOf(isolationLevel),
        readOnly,
        manager: router.managerOf(adopted),
      };
      return await takeOverUntilEnded(router, options, () => acquire(...args));
    };
    return transaction;
  }

  // It uses `this`, since `withUserParams` copies this function to a clone of the client.
  knex.client.transaction = function (container, config, outer) {
    return config?.connection ? plain.call(this, container, config, outer) : begin(this, container, config);
  };
}
