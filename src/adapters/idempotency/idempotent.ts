import { kindOf } from '../../core/kinds.js';
import { expected } from '../../core/misuse.js';
import { checkCount, checkOptional, checkOptions, checkType } from '../../core/options.js';
import type { Call } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { decorator, refuseBareUse } from '../../decorators/dialects.js';
import type { CallAt, Decorator, ResultAt } from '../../decorators/types.js';
import type { Key } from '../../locking/keys.js';
import { managerOf } from '../../transactions/manager.js';
import {
  checkTransactionOptions,
  TRANSACTION_OPTIONS,
  type TransactionOptions,
} from '../../transactions/options.js';
import {
  bothDecoratorsError,
  defaultsFor,
  isOnClass,
  markOf,
  pickerOf,
  wrapInTransaction,
  type ClassDefaults,
} from '../../transactions/transactional.js';
import type { Transactions } from '../../transactions/transactions.js';
import { IdempotentCall, recordsOf } from './once.js';
import { decodeResult, digestOf, encodeResult, fingerprintOf } from './values.js';

const DAY_MS = 24 * 60 * 60 * 1000;
const OPTIONS = ['name', 'key', 'scope', 'db', 'fingerprint', 'ttlMs', 'codec', ...TRANSACTION_OPTIONS];

interface IdempotentOptions<CallType, Result> extends Omit<
  TransactionOptions<Result>,
  'propagation' | 'readOnly'
> {
  /** Names the operation in the table, so that renaming the method forgets nothing. */
  readonly name: string;
  /** What the client sends again when it retries. */
  readonly key: (call: CallType) => Key;
  /** Whose key it is, so that nobody is given another's result. */
  readonly scope: ((call: CallType) => Key) | 'global';
  /** @default as for `@transactional()` */
  readonly db?: (call: CallType) => Transactions;
  /** What must be the same on a repeat. It is compared by value. @default the arguments */
  readonly fingerprint?: (call: CallType) => unknown;
  /** How long a key is remembered, by the database's clock. @default 24 hours */
  readonly ttlMs?: number;
  /** Turns a result that isn't plain data into plain data, and back. */
  readonly codec?: { encode(result: Result): unknown; decode(stored: never): Result };
  /** As for `@transactional`. @default 'join' */
  readonly propagation?: 'join' | 'savepoint' | 'new' | 'mandatory';
}

type AnyOptions = IdempotentOptions<Call, unknown>;

/**
 * Runs a method in a transaction, once for each key. A repeat returns the first call's result.
 *
 * @example
 * class Payments {
 *   constructor(private readonly db: Transactions<PgHandle>) {}
 *
 *   @idempotent({ name: 'pay', scope: ({ args: [user] }) => user, key: ({ args: [, key] }) => key })
 *   async pay(user: string, key: string, cents: number): Promise<void> {
 *     await this.db.current().query('INSERT INTO payments VALUES ($1, $2)', [user, cents]);
 *   }
 * }
 */
export function idempotent<T, C, D>(
  options: IdempotentOptions<CallAt<T, C, D>, ResultAt<T, C, D>>,
): Decorator<T, C, D, true>;
export function idempotent(...args: unknown[]): unknown {
  refuseBareUse('@idempotent', args);
  const [options] = args as [AnyOptions];
  return (target: object, context: unknown, descriptor: unknown) =>
    decorator('@idempotent', undefined, (where) => {
      if (isOnClass(context)) {
        throw new TypeError(`${where}: the methods of a class can't share one name. Put it on each method.`);
      }
      checkIdempotentOptions(where, options);
      const classes: ClassDefaults[] = [];
      const factory = factoryOf(where, options, classes);
      return (method, name) => {
        if (String(kindOf(method)).includes('Generator')) {
          throw new TypeError(
            `${where}: a generator has no one result to store. Make it an async method that returns an array.`,
          );
        }
        const below = markOf(method);
        if (below && !below.classes) throw bothDecoratorsError(where);
        return wrapInTransaction(method, name, factory, { bare: options.db ? undefined : where, classes });
      };
    })(target, context, descriptor);
}

/** Returns the function that makes the context of one call. `@transactional` on a class adds to `classes` later. */
function factoryOf(
  where: string,
  options: AnyOptions,
  classes: ClassDefaults[],
): (call: Call) => IdempotentCall {
  const { name, key, scope, db: pick, fingerprint = argumentsOf, ttlMs = DAY_MS, codec } = options;
  const { propagation, isolation, retries, rollbackIf } = options;
  const databaseOf = pickerOf(where, pick);
  const encode = (result: unknown): string => encodeResult(where, codec ? codec.encode(result) : result);
  const decode = (text: string): unknown =>
    codec ? codec.decode(decodeResult(text) as never) : decodeResult(text);

  return (call) => {
    const ofClass = defaultsFor(classes, call.self);
    const db = !pick && ofClass?.databaseOf ? ofClass.databaseOf(call) : databaseOf(call);
    const scopeText = scope === 'global' ? null : nonEmptyText(where, 'scope', scope(call));
    const id = digestOf([name, scopeText, nonEmptyText(where, 'key', key(call))]);
    const claim = { id, fingerprint: fingerprintOf(where, fingerprint(call)), ttlMs };
    const transaction = {
      propagation,
      isolation: isolation ?? ofClass?.options.isolation,
      retries: retries ?? ofClass?.options.retries,
      rollbackIf: rollbackIf ?? ofClass?.options.rollbackIf,
    };
    return new IdempotentCall({ where, transaction, encode, decode }, db, claim, call);
  };
}

/**
 * Creates the table of `@idempotent`, unless it exists. Call it at start-up, outside any transaction.
 *
 * @example
 * declare const db: Transactions;
 * await createIdempotencyTable(db);
 */
export async function createIdempotencyTable(db: Transactions): Promise<void> {
  if (!managerOf(db)) throw expected('createIdempotencyTable', 'a Transactions', db);
  await recordsOf('createIdempotencyTable', db).create(db.current());
}

function checkIdempotentOptions(where: string, options: AnyOptions): void {
  checkOptions(where, options, OPTIONS);
  const { name, key, scope, fingerprint, ttlMs, codec } = options as Record<keyof AnyOptions, unknown>;
  if (typeof name !== 'string' || name === '') throw expected(where, 'name to be a non-empty string', name);
  checkType(where, 'key', key, 'function');
  if (scope !== 'global' && typeof scope !== 'function') {
    const fix = "It says whose key it is, so that nobody is given another's result.";
    throw expected(where, "scope to be a function or 'global'", scope, fix);
  }
  checkOptional(where, 'fingerprint', fingerprint, 'function');
  if (ttlMs !== undefined) checkCount(where, 'ttlMs', ttlMs as number, 1);
  if (codec !== undefined) {
    for (const part of ['encode', 'decode']) {
      checkType(where, `codec.${part}`, isObject(codec) ? codec[part] : undefined, 'function');
    }
  }

  const { propagation, readOnly } = options as TransactionOptions;
  const writesNothing = readOnly
    ? 'readOnly'
    : (propagation === 'suspend' || propagation === 'never') && `propagation: '${propagation}'`;
  if (writesNothing) {
    throw new TypeError(
      `${where}: it writes its record in a transaction, so it can't have ${writesNothing}.`,
    );
  }
  checkTransactionOptions(where, options);
}

/** An optional argument that is left out is the same as one that is `undefined`. */
function argumentsOf({ args }: Call): unknown[] {
  let { length } = args;
  while (length > 0 && args[length - 1] === undefined) length--;
  return args.slice(0, length);
}

/** Unlike a lock's key, this can't be `''`: that is usually a missing header, and would make unrelated calls repeats. */
function nonEmptyText(where: string, option: string, key: unknown): string {
  const isKey = typeof key === 'string' ? key !== '' : typeof key === 'bigint' || Number.isFinite(key);
  if (isKey) return String(key);
  throw expected(where, `${option} to return a non-empty string, a finite number or a bigint`, key);
}
