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
   * What to do inside another transaction: `'join'` it, run under a `'savepoint'` that can fail alone, begin a
   * `'new'` one on another connection, `'suspend'` it and run outside, or refuse (`'never'`). `'mandatory'` joins
   * too, and refuses to run where there is none. @default 'join'
   */
  readonly propagation?: 'join' | 'savepoint' | 'new' | 'mandatory' | 'never' | 'suspend';
  /** A call that takes part in a weaker transaction is refused. @default the database's */
  readonly isolation?: Exclude<Isolation, 'read uncommitted'>;
  /** The database refuses writes. A call that takes part in another transaction can't change it. @default false */
  readonly readOnly?: boolean;
  /** How often to rerun the outermost call after a serialisation failure or a deadlock. @default 0 */
  readonly retries?: number;
  /** Rolls back although the body returned. The call still returns the result. */
  readonly rollbackIf?: (result: Result) => boolean | PromiseLike<boolean>;
}

/** A library's own transaction may also ask for read uncommitted. */
export type CallOptions = Omit<TransactionOptions, 'isolation'> & { readonly isolation?: Isolation };

export const TRANSACTION_OPTIONS = ['propagation', 'isolation', 'readOnly', 'retries', 'rollbackIf'] as const;

const PROPAGATIONS = ['join', 'savepoint', 'new', 'mandatory', 'never', 'suspend'];

export function checkTransactionOptions(where: string, options: TransactionOptions): void {
  checkChoice(where, 'propagation', options.propagation, PROPAGATIONS);
  checkChoice(where, 'isolation', options.isolation, ISOLATIONS.slice(1));
  if (options.retries !== undefined) checkCount(where, 'retries', options.retries);
  checkOptional(where, 'rollbackIf', options.rollbackIf, 'function');
  checkOptional(where, 'readOnly', options.readOnly, 'boolean');

  const { propagation } = options;
  if (propagation !== 'never' && propagation !== 'suspend') return;
  const useless = TRANSACTION_OPTIONS.find((name) => name !== 'propagation' && options[name]);
  if (useless) {
    throw new TypeError(
      `${where}: propagation: '${propagation}' runs with no transaction, so it takes no ${useless}.`,
    );
  }
}
