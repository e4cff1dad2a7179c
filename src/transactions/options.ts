import { checkChoice, checkCount, checkOptional } from '../core/options.js';
import { ISOLATIONS, type Isolation } from './driver.js';

/**
 * The options of `@transactional` and `db.transaction`.
 *
 * @example
 * const strict: TransactionOptions = { isolation: 'serializable', retries: 3 };
 */
export interface TransactionOptions<Result = unknown> {
  /**
   * Inside another transaction: take part in it, run under a savepoint that can fail alone, or begin an
   * independent one on another connection. @default 'join'
   */
  readonly propagation?: 'join' | 'savepoint' | 'new';
  /** A call that takes part in a weaker transaction is refused. @default the database's */
  readonly isolation?: Isolation;
  /** How often to rerun the outermost call after a serialisation failure or a deadlock. @default 0 */
  readonly retries?: number;
  /** Rolls back although the body returned. The call still gives the result. */
  readonly rollbackIf?: (result: Result) => boolean | PromiseLike<boolean>;
}

export const TRANSACTION_OPTIONS: readonly string[] = ['propagation', 'isolation', 'retries', 'rollbackIf'];

export function checkTransactionOptions(where: string, options: TransactionOptions): void {
  checkChoice(where, 'propagation', options.propagation, ['join', 'savepoint', 'new']);
  checkChoice(where, 'isolation', options.isolation, ISOLATIONS);
  if (options.retries !== undefined) checkCount(where, 'retries', options.retries);
  checkOptional(where, 'rollbackIf', options.rollbackIf, 'function');
}
