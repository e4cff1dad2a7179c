import { expected } from '../../core/misuse.js';
import { checkType } from '../../core/options.js';
import { isObject, READY } from '../../core/thenable.js';
import type { Driver } from '../../transactions/driver.js';
import { routed } from '../../transactions/router.js';
import { connectionsOf, isMysqlPool, type Queryable } from '../databases/pools.js';
import { routedConnection, sendingBy } from './connections.js';
import { OwnTransactions } from './own-transactions.js';
import { mysqlPool, postgresPool } from './pool.js';

const WHERE = 'kyselyDriver';
const FIX =
  'Write (pool) => new Kysely({ dialect: new PostgresDialect({ pool }) }), or the same with MysqlDialect.';

/**
 * The driver for Kysely on a pg or mysql2 pool. Its handle is the `Kysely` that `make` builds on the pool that it
 * is given. Each query of that runs in the transaction that is current when the query is executed.
 *
 * @example
 * import { Kysely, PostgresDialect } from 'kysely';
 * import { Pool } from 'pg';
 * type Tables = { accounts: { id: string; cents: number } };
 * const db = new Transactions(
 *   kyselyDriver(new Pool(), (pool) => new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) })),
 * );
 */
export function kyselyDriver<
  Pool extends { connect: unknown; end: unknown } | { getConnection: unknown; end: unknown },
  Handle extends { transaction: unknown; selectFrom: unknown },
>(
  pool: Pool,
  make: (
    pool: Pool extends { pool: infer WithCallbacks }
      ? Pick<WithCallbacks, keyof WithCallbacks & ('getConnection' | 'end')>
      : Pick<Pool, keyof Pool & ('connect' | 'getConnection' | 'end')>,
  ) => Handle,
): Driver<Handle> {
  const connections = connectionsOf(pool, WHERE);
  checkType(WHERE, 'its second argument', make, 'function');
  let check: (() => Promise<void>) | undefined;
  const checked: Driver<Queryable> = {
    ...connections,
    begin: (run, options) =>
      check ? check().then(() => connections.begin(run, options)) : connections.begin(run, options),
  };

  return routed(checked, (router) => {
    const own = new OwnTransactions(router);
    const poolOn = isMysqlPool(pool) ? mysqlPool : postgresPool;
    const kysely = make(
      poolOn(
        connections.handle as never,
        async (takePooled) => own.connection ?? (await routedConnection(router, takePooled)),
      ) as never,
    );
    if (!isObject(kysely) || typeof kysely.selectFrom !== 'function') {
      throw expected(WHERE, 'its function to return a Kysely', kysely, FIX);
    }
    check = async () => {
      await checkUsesOurPool(kysely as never, own);
      check = undefined;
    };
    return own.adopt(kysely);
  });
}

/** Built on the real pool, it would write outside every transaction. Only asking it for a connection shows that. */
async function checkUsesOurPool(
  kysely: { connection(): { execute(body: () => Promise<void>): Promise<void> } },
  own: OwnTransactions,
): Promise<void> {
  const released: unknown[] = [];
  const idle = { ...sendingBy(() => READY), release: () => released.push(kysely) };
  await own.withConnection(idle, () => kysely.connection().execute(() => READY));
  if (released.length === 0) {
    throw new TypeError(`${WHERE}: the Kysely must be built on the pool that the function is given. ${FIX}`);
  }
}
