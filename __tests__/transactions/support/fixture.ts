import { within } from 'context-decorators';
import { Transactions, type Driver } from 'context-decorators/transactions';
import { unhandledRejectionsOf } from '../../support/unhandled-rejections.js';

export const SCHEMA = [
  'CREATE TABLE notes (id text PRIMARY KEY)',
  'CREATE TABLE deferred (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)',
  'CREATE TABLE accounts (id text PRIMARY KEY, cents int NOT NULL)',
];

export const RESET = `DELETE FROM notes; DELETE FROM deferred; DELETE FROM accounts;
  INSERT INTO accounts VALUES ('a', 1000), ('b', 1000), ('c', 1000)`;

export type Row = Record<string, unknown>;
export type Options = NonNullable<Parameters<Transactions['transaction']>[0]>;

export interface Settings {
  poolSize?: number;
  maxWaitMs?: number;
}

/** One library on an empty database, used in its own way. */
export interface Library<Handle = unknown> {
  driver: Driver<Handle>;
  insert(handle: Handle, id: string): PromiseLike<unknown>;
  query(handle: Handle, sql: string): Promise<Row[]>;
  /** Runs SQL past the library and its transactions. */
  observe(sql: string): Promise<Row[]>;
  /** Fails if a connection or a transaction was left behind. */
  close(): Promise<void>;
}

export function fixtureOf<L extends Library>(library: L, { maxWaitMs }: Settings) {
  const db = new Transactions<L['driver']['handle']>(library.driver, { maxWaitMs });
  const tx = <R>(body: () => R, options?: Options) =>
    within(db.transaction({ ...options }), async () => await body()) as Promise<Awaited<R>>;
  return {
    db,
    library,
    tx,
    savepoint: <R>(body: () => R) => tx(body, { propagation: 'savepoint' }),
    independent: <R>(body: () => R) => tx(body, { propagation: 'new' }),
    write: async (id: string) => {
      await library.insert(db.current(), id);
    },
    query: async (sql: string) => library.query(db.current(), sql),
    /** What has been committed. */
    rows: async () => (await library.observe('SELECT id FROM notes')).map(({ id }) => id as string).sort(),
  };
}

export type Fixture<L extends Library = Library> = ReturnType<typeof fixtureOf<L>>;
export type Scenario<L extends Library = Library> = ReturnType<typeof scenarios<L>>;

/** Gives a `test` whose body gets a fixture, and must leave no connection or unhandled rejection behind. */
export function scenarios<L extends Library>(open: (settings: Settings) => Promise<L>) {
  return (name: string, body: (fixture: Fixture<L>) => Promise<void>, settings: Settings = {}) =>
    test(name, async () => {
      const library = await open(settings);
      try {
        expect(await unhandledRejectionsOf(() => body(fixtureOf(library, settings)))).toEqual([]);
      } finally {
        await library.close();
      }
    });
}

export const boom = new Error('boom');
export const ignore = () => undefined;

export function fail(): never {
  throw boom;
}

export function failureOf(pending: PromiseLike<unknown>) {
  return Promise.resolve(pending).then(
    () => Promise.reject(new Error('Expected a rejection.')),
    (error: unknown) => error as Error,
  );
}

/** The codes along the chain of causes of a rejection, since some libraries wrap what their connection throws. */
export async function codesOf(pending: PromiseLike<unknown>) {
  const codes: unknown[] = [];
  let error = (await failureOf(pending)) as { code?: unknown; cause?: unknown } | undefined;
  for (let depth = 0; error && depth < 10; depth++, error = error.cause as typeof error) {
    if (error.code) codes.push(error.code);
  }
  return codes;
}
