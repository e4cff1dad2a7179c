/**
 * `@transactional`, the parts of it that `@idempotent` shares, and how both find their database. A decorator is *bare*
 * if it was given no function that picks the database.
 */
import type { Class } from '../core/kinds.js';
import { expected } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import type { Call } from '../core/protocol.js';
import { isObject } from '../core/thenable.js';
import { decorator, refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import { CallSite, type Layer, type Method } from '../decorators/layer.js';
import type { CallAt, Decorator, ResultAt, Selection, SelectionAt } from '../decorators/types.js';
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
  return (target: Class, context: unknown, descriptor: unknown) =>
    decorator('@transactional', options, (where) => {
      const databaseOf = pickerOf(where, pick);
      checkOptions(where, options, [...TRANSACTION_OPTIONS, ...SELECTION_OPTIONS]);
      checkTransactionOptions(where, options);
      const { propagation, isolation, readOnly, retries, rollbackIf } = options;
      const ownOptions = { propagation, isolation, readOnly, retries, rollbackIf };
      const factory = (call: Call): unknown => databaseOf(call).transaction(ownOptions);
      return (method, name) => {
        const classes = markOf(method)?.classes;
        if (!classes) return wrapInTransaction(method, name, factory, { bare: pick ? undefined : where });
        // The method is `@idempotent`, and so has a transaction already.
        if (!isOnClass(context)) throw bothDecoratorsError(where);
        classes.unshift({ target, databaseOf: pick ? databaseOf : undefined, options });
        return method;
      };
    })(target, context, descriptor);
}

// What `@idempotent` shares

/** The key of a method's `Mark`. The decorators above it copy it to their wrappers. */
const MARK = Symbol.for('context-decorators.transactional');

/** Tells that a method is `@transactional` or `@idempotent`. */
interface Mark {
  /** Names the method's bare decorator, if it has one. */
  readonly bare: string | undefined;
  /** Only an `@idempotent` method has this: the `@transactional` classes that have the method, subclasses first. */
  readonly classes?: ClassDefaults[] | undefined;
}

/** What `@transactional` on a class says. An `@idempotent` method takes from it what it doesn't say itself. */
export interface ClassDefaults {
  readonly target: Class;
  /** Absent if that decorator is bare. */
  readonly databaseOf: ((call: Call) => Transactions) | undefined;
  readonly options: TransactionOptions;
}

export function defaultsFor(classes: readonly ClassDefaults[], self: unknown): ClassDefaults | undefined {
  return classes.find(({ target }) => Object.prototype.isPrototypeOf.call(target.prototype, self as object));
}

export function markOf(method: unknown): Mark | undefined {
  return typeof method === 'function'
    ? (Object.getOwnPropertyDescriptor(method, MARK)?.value as Mark)
    : undefined;
}

/** Returns a marked method that runs `method` in the context that `factory` makes. */
export function wrapInTransaction(
  method: Method,
  name: string,
  factory: Layer['factory'],
  mark: Mark,
): Method {
  const wrapper = wrapMethod(method, new CallSite(name, true), { factory, isAsync: true });
  const value: Mark = { ...mark, bare: mark.bare ?? markOf(method)?.bare };
  return Object.defineProperty(wrapper, MARK, { value, configurable: true });
}

/** @param context A decorator's second argument, in either dialect. */
export function isOnClass(context: unknown): boolean {
  return context === undefined || (isObject(context) && context.kind === 'class');
}

export function bothDecoratorsError(where: string): TypeError {
  return new TypeError(
    `${where}: @idempotent is @transactional as well. Remove @transactional, and give its options to @idempotent.`,
  );
}

// How a decorator finds its database

/** Returns the function that finds the database of a call. `pick` is the user's function, if there is one. */
export function pickerOf(where: string, pick: unknown): (call: Call) => Transactions {
  if (pick === undefined) return ({ self }) => defaultDatabase(where, self);
  if (typeof pick !== 'function') {
    throw expected(where, 'a function that gives the Transactions', pick, 'Pass ({ self }) => self.db.');
  }
  return (call) => {
    const db = (pick as (call: Call) => unknown)(call);
    // `isTransactions` would refuse a proxy of one. A test for `transaction` would accept an ORM's own object.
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
      if (mark?.bare && !defaultsFor(mark.classes ?? [], instance)?.databaseOf)
        findSource(mark.bare, instance);
      seen.add(key);
    }
  }
}

export function isTransactions(value: unknown): value is Transactions {
  return managerOf(value) !== undefined;
}

/** What a bare decorator knows of the application that made an instance. `ContextModule` implements it. */
export interface Application {
  /** Returns its one `Transactions`. If it has none or several, it returns a clause that says so, for an error. */
  database(): Transactions | string;
}

declare module '../scope/shared.js' {
  interface SharedState {
    applications?: WeakMap<object, Application>;
  }
}

/** Returns the map from each instance to the application that made it. */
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
