import { expected } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import type { Call } from '../core/protocol.js';
import { isObject } from '../core/thenable.js';
import { refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import { layerDecorator } from '../decorators/layer-decorator.js';
import type { CallAt, Decorator, ResultAt, Selection, SelectionAt } from '../decorators/types.js';
import { checkTransactionOptions, TRANSACTION_OPTIONS, type TransactionOptions } from './options.js';
import type { Transactions } from './transactions.js';

/**
 * Runs each call of a method, or of each method of a class, in a transaction of the database that `db` picks.
 *
 * @example
 * class Accounts {
 *   constructor(private readonly db: Transactions<PgHandle>) {}
 *
 *   @transactional(({ self }) => self.db)
 *   async close(id: string): Promise<void> {
 *     await this.db.current().query('DELETE FROM accounts WHERE id = $1', [id]);
 *   }
 * }
 */
export function transactional<T, C, D>(
  db: (call: CallAt<T, C, D>) => Transactions,
  options?: TransactionOptions<ResultAt<T, C, D>> & SelectionAt<T, C>,
): Decorator<T, C, D, true>;
export function transactional(...args: unknown[]): unknown {
  refuseBareUse('@transactional', args);
  const [pick, options = {}] = args as [(call: Call) => Transactions, (TransactionOptions & Selection)?];
  return layerDecorator('@transactional', options, (where) => {
    if (typeof pick !== 'function') {
      throw expected(where, 'a function that gives the Transactions', pick, 'Pass ({ self }) => self.db.');
    }
    checkOptions(where, options, [...TRANSACTION_OPTIONS, ...SELECTION_OPTIONS]);
    checkTransactionOptions(where, options);
    const { propagation, isolation, readOnly, retries, rollbackIf } = options;
    const ownOptions = { propagation, isolation, readOnly, retries, rollbackIf };

    const factory = (call: Call): unknown => {
      const db = pick(call);
      // An ORM's own object has a `transaction` method too.
      if (!isObject(db) || !('afterCommit' in db)) {
        const fix =
          'In NestJS, the class needs @Injectable(). A unit test can use new Transactions(fakeDriver(handle)).';
        throw expected(where, 'its function to give a Transactions', db, fix);
      }
      return db.transaction(ownOptions);
    };
    return { factory, isAsync: true };
  });
}
