import { isObject } from '../../core/thenable.js';
import { currentContext } from '../../transactions/context.js';
import type { Anchor, Router } from '../../transactions/router.js';
import { checkMembers, isolationOf } from '../databases/drivers.js';
import { checkDatabase, takeConnection, type MovedConnection } from './moved.js';
import { takeOver, takeOverUntilEnded } from './takeover.js';

type SequelizeCallback = (transaction: SequelizeTransaction) => unknown;
type Parser = (...args: unknown[]) => unknown;

interface Sequelize {
  /** `options`, and the members of `connectionManager` with an underscore, are not in Sequelize's published types. */
  readonly options: { dialect: string; timezone: string; isolationLevel?: string; databaseVersion: unknown };
  readonly config: { readonly keepDefaultTimezone?: boolean };
  readonly connectionManager: {
    readonly constructor: { readonly _typecast?: Parser };
    getTypeParser?: Parser;
    _refreshDynamicOIDs?: (connection: MovedConnection) => Promise<void>;
  };
  transaction: (
    options?: SequelizeOptions | SequelizeCallback,
    callback?: SequelizeCallback,
  ) => Promise<unknown>;
  query(sql: string, options: object): Promise<Record<string, unknown>>;
  databaseVersion(options: object): Promise<string>;
  addHook(name: 'beforeSave', hook: (instance: SequelizeModel) => void): unknown;
  hasHook(name: string): boolean;
}

interface SequelizeOptions {
  readonly isolationLevel?: string;
  readonly transaction?: SequelizeTransaction | null | undefined;
}

interface SequelizeTransaction {
  afterCommit(hook: SequelizeCallback): void;
}

interface SequelizeModel {
  isNewRecord: boolean;
  changed(name?: string, isChanged?: true): string[] | false;
}

export function isSequelize(instance: unknown): instance is Sequelize {
  return isObject(instance) && isObject(instance.connectionManager) && 'getQueryInterface' in instance;
}

export function adoptSequelize(router: Router<unknown>, sequelize: Sequelize, poolOf: () => object): void {
  moveOntoPool(sequelize, poolOf);
  const plain = sequelize.transaction.bind(sequelize);
  const anchors = new WeakMap<SequelizeTransaction, Anchor>();

  /** Links Sequelize's object for a transaction to ours. It must be called inside ours. */
  function join(transaction: SequelizeTransaction): SequelizeTransaction {
    const ours = currentContext(router)?.transaction;
    anchors.set(transaction, router.anchor());
    transaction.afterCommit = (hook) => void ours?.afterCommit.push(() => hook(transaction));
    return transaction;
  }

  sequelize.transaction = async function transaction(first, second): Promise<unknown> {
    const [given = {}, callback] = typeof first === 'function' ? [undefined, first] : [first, second];
    const inParent = given.transaction && callback && anchors.get(given.transaction);
    if (inParent) return await inParent(() => transaction({ ...given, transaction: undefined }, callback));
    if (given.transaction) return await plain(given, callback);

    const isolation = isolationOf(given.isolationLevel ?? sequelize.options.isolationLevel ?? undefined);
    const options = { isolation, manager: router.managerOf(sequelize) };
    if (callback) {
      return await takeOver(router, options, (asCallback) =>
        plain(given, (own) => asCallback(() => callback(join(own)))),
      );
    }
    // Only `findOrCreate` passes `where`. When it loses a race, it reads outside its transaction while that is open.
    // If the transaction were a savepoint, the read would wait for it to close.
    const propagation = 'where' in given ? 'join' : 'savepoint';
    return await takeOverUntilEnded(router, { ...options, propagation }, async () =>
      join((await plain(given)) as SequelizeTransaction),
    );
  };

  // Sequelize forgets an instance's changes when it saves them, so a retry's save() would write nothing.
  sequelize.addHook('beforeSave', (instance) => {
    const [wasNew, changed] = [instance.isNewRecord, instance.changed() || []];
    currentContext(router)?.transaction.afterRollback.push(() => {
      instance.isNewRecord ||= wasNew;
      for (const name of changed) instance.changed(name, true);
    });
  });
}

function moveOntoPool(sequelize: Sequelize, poolOf: () => object): void {
  const { connectionManager: manager, options } = sequelize;
  checkDatabase('Sequelize', options.dialect, poolOf());
  const needed =
    options.dialect === 'mysql'
      ? { _typecast: manager.constructor._typecast }
      : { getTypeParser: manager.getTypeParser, _refreshDynamicOIDs: manager._refreshDynamicOIDs };
  checkMembers('db.adopt', 'Sequelize', needed);
  const parse = (needed._typecast ?? needed.getTypeParser)?.bind(manager);
  const parsing = {
    types: { getTypeParser: parse },
    typeCast: parse,
    timezone: options.timezone,
    supportBigNumbers: true,
  };
  let isPrepared = false;
  Object.assign(manager, {
    async getConnection() {
      const connection = await takeConnection(poolOf(), parsing);
      try {
        if (!isPrepared) await prepare(sequelize, connection);
        isPrepared = true;
        return connection;
      } catch (error) {
        connection.release();
        throw error;
      }
    },
    releaseConnection: (connection: MovedConnection) => connection.release(),
    destroyConnection: (connection: MovedConnection) => Promise.resolve(connection.release(true)),
  });
}

/**
 * Does what Sequelize would do on its first connection: it reads the server's version and types. Sequelize would also
 * set up each session, which it can't do on a shared pool. So this throws if the pool's sessions would differ.
 */
async function prepare(sequelize: Sequelize, connection: MovedConnection): Promise<void> {
  const { dialect, timezone } = sequelize.options;
  if (sequelize.hasHook('afterConnect')) {
    throw new TypeError(
      "db.adopt: Sequelize's afterConnect hook would never run. Set connections up on the pool.",
    );
  }
  const here = { transaction: { connection }, logging: false };
  const isOffset = /^[+-]/.test(timezone);
  const sql =
    dialect === 'mysql'
      ? "SELECT 1 FROM DUAL WHERE NOW() <> CONVERT_TZ(UTC_TIMESTAMP(), '+00:00', ?)"
      : `SELECT 1 WHERE localtimestamp <> now() AT TIME ZONE ${isOffset ? 'INTERVAL ' : ''}?`;
  const differs = await sequelize.query(sql, {
    ...here,
    replacements: [timezone],
    type: 'SELECT',
    plain: true,
  });
  if (isObject(differs) && !sequelize.config.keepDefaultTimezone) {
    throw new TypeError(
      `db.adopt: the pool's sessions aren't in Sequelize's time zone, ${timezone}. Set it for the pool's ` +
        'connections, or give Sequelize keepDefaultTimezone: true.',
    );
  }
  const [major, minor = '0', patch = '0'] = (await sequelize.databaseVersion(here))
    .split(/[^\d.]/)[0]
    .split('.');
  sequelize.options.databaseVersion ||= `${major}.${minor}.${patch}`;
  await sequelize.connectionManager._refreshDynamicOIDs?.(connection);
}
