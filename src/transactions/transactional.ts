/**
 * The decorators that run a method in a transaction, and how they find its database. A decorator is *bare* if it was
 * given no function for that.
 */
import { kindOf, type Class } from '../core/kinds.js';
import { expected } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import type { Call } from '../core/protocol.js';
import { isObject } from '../core/thenable.js';
import { decorator, refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import { CallSite, type Method } from '../decorators/layer.js';
import type {
  CallAt,
  Decorator,
  ResultAt,
  Selection,
  SelectionAt,
  StoredDecorator,
} from '../decorators/types.js';
import { wrapMethod } from '../decorators/wrapper.js';
import { sharedState } from '../scope/shared.js';
import { managerOf } from './manager.js';
import { checkTransactionOptions, TRANSACTION_OPTIONS, type TransactionOptions } from './options.js';
import type { Transactions } from './transactions.js';

/**
 * Runs each call of a method, or of each method of a class, in a transaction. It uses the instance's one
 * `Transactions` property, or else, under `ContextModule`, the application's one `Transactions`.
 *
 * @example
 * class Accounts {
 *   constructor(private readonly db: Transactions<PgHandle>) {}
 *
 *   @transactional()
 *   async close(id: string): Promise<void> {
 *     await this.db.current().query('DELETE FROM accounts WHERE id = $1', [id]);
 *   }
 * }
 */
export function transactional<T, C, D>(
  /** A function that picks the database, for a class that has several, or else the options. */
  db?:
    ((call: CallAt<T, C, D>) => Transactions) | (TransactionOptions<ResultAt<T, C, D>> & SelectionAt<T, C>),
  options?: TransactionOptions<ResultAt<T, C, D>> & SelectionAt<T, C>,
): Decorator<T, C, D, true>;
export function transactional(...args: unknown[]): unknown {
  refuseBareUse('@transactional', args);
  const isBare = args.length < 2 && typeof args[0] !== 'function' && !isTransactions(args[0]);
  const [pick, options = {}] = (isBare ? [undefined, ...args] : args) as [
    unknown,
    (TransactionOptions & Selection)?,
  ];
  return transactionDecorator('@transactional', pick, options, (where) => {
    checkOptions(where, options, [...TRANSACTION_OPTIONS, ...SELECTION_OPTIONS]);
    checkTransactionOptions(where, options);
    const { propagation, isolation, readOnly, retries, rollbackIf } = options;
    const ownOptions = { propagation, isolation, readOnly, retries, rollbackIf };
    return (db) => db.transaction(ownOptions);
  });
}

const NO_OPTIONS: TransactionOptions = {};

/** The key of a method's `Mark`. The decorators above it copy it to their wrappers. */
const MARK = Symbol.for('context-decorators.transactional');

interface Mark {
  readonly title: string;
  /** Names the method's bare decorator, if it has one. */
  readonly bare: string | undefined;
  /** For an `@idempotent` method: the `@transactional` classes that have it, subclasses first. */
  readonly classes: ClassDefaults[];
}

/** What `@transactional` on a class says. An `@idempotent` method takes from it what it doesn't say itself. */
interface ClassDefaults {
  readonly target: Class;
  /** Absent if that decorator is bare. */
  readonly databaseOf: ((call: Call) => Transactions) | undefined;
  readonly options: TransactionOptions;
}

function defaultsFor(classes: readonly ClassDefaults[], self: unknown): ClassDefaults | undefined {
  return classes.find(({ target }) => Object.prototype.isPrototypeOf.call(target.prototype, self as object));
}

function markOf(method: unknown): Mark | undefined {
  return typeof method === 'function'
    ? (Object.getOwnPropertyDescriptor(method, MARK)?.value as Mark)
    : undefined;
}

/**
 * Makes `@transactional` or `@idempotent`. `prepare` checks the options, and returns the function that makes the
 * context of one call.
 */
export function transactionDecorator(
  title: string,
  pick: unknown,
  options: (TransactionOptions & Selection) | undefined,
  prepare: (where: string) => (db: Transactions, call: Call, ofClass: TransactionOptions) => unknown,
): StoredDecorator {
  return (target, context, descriptor) => {
    const isOnClass = context === undefined || (isObject(context) && context.kind === 'class');
    return decorator(title, options, (where) => {
      if (isOnClass && title === '@idempotent') {
        throw new TypeError(`${where}: the methods of a class can't share one name. Put it on each method.`);
      }
      const databaseOf = pickerOf(where, pick);
      const contextOf = prepare(where);
      return (method: Method, name) => {
        if (title === '@idempotent' && String(kindOf(method)).includes('Generator')) {
          throw new TypeError(
            `${where}: a generator has no one result to store. Make it an async method that returns an array.`,
          );
        }
        const below = markOf(method);
        if (below?.title === '@idempotent' && isOnClass) {
          below.classes.unshift({
            target: target as Class,
            databaseOf: pick ? databaseOf : undefined,
            options: options ?? {},
          });
          return method;
        }
        if (below && below.title !== title) {
          throw new TypeError(
            `${where}: @idempotent is @transactional as well. Remove @transactional, and give its options to @idempotent.`,
          );
        }
        const mark: Mark = { title, bare: pick === undefined ? where : below?.bare, classes: [] };
        const factory = (call: Call): unknown => {
          const ofClass = mark.classes.length > 0 ? defaultsFor(mark.classes, call.self) : undefined;
          const db = ((pick === undefined && ofClass?.databaseOf) || databaseOf)(call);
          return contextOf(db, call, ofClass?.options ?? NO_OPTIONS);
        };
        const wrapper = wrapMethod(method, new CallSite(name, true), { factory, isAsync: true });
        return Object.defineProperty(wrapper, MARK, { value: mark, configurable: true });
      };
    })(target, context, descriptor);
  };
}

function pickerOf(where: string, pick: unknown): (call: Call) => Transactions {
  if (pick === undefined) return ({ self }) => defaultDatabase(where, self);
  if (typeof pick !== 'function') {
    throw expected(where, 'a function that gives the Transactions', pick, 'Pass ({ self }) => self.db.');
  }
  return (call) => {
    const db = (pick as (call: Call) => unknown)(call);
    // An ORM's own object has a `transaction` method too.
    if (isObject(db) && 'afterCommit' in db) return db as unknown as Transactions;
    const fix =
      'In NestJS, the class needs @Injectable(). A unit test can use new Transactions(fakeDriver(handle)).';
    throw expected(where, 'its function to give a Transactions', db, fix);
  };
}

/** Throws what a call would throw, if `instance` has a bare decorator that finds no database or several. */
export function checkBareDecorators(instance: object): void {
  const seen = new Set<PropertyKey>();
  for (let each = Reflect.getPrototypeOf(instance); each; each = Reflect.getPrototypeOf(each)) {
    for (const key of Reflect.ownKeys(each)) {
      const mark = seen.has(key) ? undefined : markOf(Object.getOwnPropertyDescriptor(each, key)?.value);
      if (mark?.bare && !defaultsFor(mark.classes, instance)?.databaseOf) findSource(mark.bare, instance);
      seen.add(key);
    }
  }
}

// How a bare decorator finds its database

export function isTransactions(value: unknown): value is Transactions {
  return managerOf(value) !== undefined;
}

/** What a bare decorator knows of the application that made an instance. `ContextModule` implements it. */
export interface Application {
  /** Its one `Transactions`, or else the reason why there is no such thing, as the end of a sentence. */
  database(): Transactions | string;
}

declare module '../scope/shared.js' {
  interface SharedState {
    applications?: WeakMap<object, Application>;
  }
}

/** The application that made each instance. */
export function applications(): WeakMap<object, Application> {
  return (sharedState().applications ??= new WeakMap());
}

/** The name of an instance's `Transactions` property, or `null` if it uses its application's. */
type Source = PropertyKey | null;

const sources = /* @__PURE__ */ new WeakMap<object, Source>();

function defaultDatabase(where: string, self: unknown): Transactions {
  if (!isObject(self)) throw expected(where, 'to be called on an instance', self, 'Bind the method.');
  const known = sources.get(self);
  const db = known !== undefined && databaseAt(self, known);
  if (isTransactions(db)) return db;
  const source = findSource(where, self);
  sources.set(self, source);
  return databaseAt(self, source) as Transactions;
}

function databaseAt(self: Record<PropertyKey, unknown>, source: Source): unknown {
  return source === null ? applications().get(self)?.database() : self[source];
}

/** Throws if `self` has no database, or several. */
function findSource(where: string, self: object): Source {
  const properties = new Map<Transactions, PropertyKey>();
  for (const key of Reflect.ownKeys(self)) {
    const value: unknown = Object.getOwnPropertyDescriptor(self, key)?.value;
    if (isTransactions(value)) properties.set(value, key);
  }
  const keys = [...properties.values()];
  if (keys.length === 1) return keys[0];
  const { name } = typeof self === 'function' ? self : self.constructor;
  if (keys.length > 1) {
    throw new TypeError(
      `${where}: ${name} has several Transactions (${keys.map(String).join(', ')}). Pick one with ({ self }) => self.${String(keys[0])}.`,
    );
  }
  const db = applications().get(self)?.database() ?? 'no application with ContextModule made it';
  if (typeof db !== 'string') return null;
  throw new TypeError(
    `${where}: ${name} has no Transactions property, and ${db}. Inject one into the class, as a property that isn't #private, or pick one with ({ self }) => self.db.`,
  );
}
