import { isObject } from '../../core/thenable.js';
import type { Router } from '../../transactions/router.js';
import { isolationOf, isPoolOf } from '../databases/drivers.js';
import { ownPoolError, takeOver } from './takeover.js';

interface DrizzleDatabase {
  /** It is not in Drizzle's published types. */
  readonly session: { readonly client?: unknown };
  /** On a database from `withReplicas`: the primary. */
  readonly $primary?: DrizzleDatabase;
  transaction: (callback: (tx: DrizzleDatabase) => unknown, config?: DrizzleConfig) => Promise<unknown>;
}

interface DrizzleConfig {
  readonly isolationLevel?: string;
  readonly accessMode?: string;
  readonly withConsistentSnapshot?: boolean;
}

/** The methods that `withReplicas` sends to a replica. */
const READS = ['select', 'selectDistinct', 'selectDistinctOn', '$count', 'with', '$with'];

export function isDrizzle(instance: unknown): instance is DrizzleDatabase {
  return isObject(instance) && isObject(instance.session) && 'select' in instance;
}

export function adoptDrizzle(router: Router<unknown>, instance: DrizzleDatabase): void {
  const database = instance.$primary ?? instance;
  if (!isPoolOf(router, database.session.client)) throw ownPoolError('Drizzle', 'drizzle({ client: pool })');
  const { transaction: plain } = Object.getPrototypeOf(database) as DrizzleDatabase;

  database.transaction = async function transaction(callback, config?: DrizzleConfig) {
    if (config?.withConsistentSnapshot) {
      throw new TypeError(
        'Drizzle: withConsistentSnapshot is not supported. Read first, which takes the snapshot.',
      );
    }
    const isolation = isolationOf(config?.isolationLevel);
    const options = {
      isolation,
      readOnly: config?.accessMode === 'read only',
      manager: router.managerOf(instance),
    };
    return await takeOver(router, options, (asCallback) => {
      const run = async (tx: DrizzleDatabase): Promise<unknown> => {
        // Use our savepoints, since Drizzle's wouldn't wait for each other, or discard their hooks at a rollback.
        const inTx = router.anchor();
        tx.transaction = (nested) => inTx(() => transaction(nested));
        return await callback(tx);
      };
      return plain.call(database, (tx) => asCallback(() => run(tx)), config);
    });
  };

  if (database !== instance) readFromPrimary(router, instance, database);
}

/** Inside a transaction, sends the reads of `withReplicas` to the primary. A replica would miss its writes. */
function readFromPrimary(router: Router<unknown>, instance: DrizzleDatabase, primary: DrizzleDatabase): void {
  const withReplicas = Object.defineProperties({}, Object.getOwnPropertyDescriptors(instance));
  const reader = (): object => (router.isRouting ? primary : withReplicas);
  Object.defineProperty(instance, 'query', { get: (): unknown => Reflect.get(reader(), 'query') });
  for (const name of READS.filter((each) => each in instance)) {
    const read = (...args: unknown[]): unknown =>
      Reflect.apply(Reflect.get(reader(), name) as () => unknown, reader(), args);
    Object.assign(instance, { [name]: read });
  }
}
