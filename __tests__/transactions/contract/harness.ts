/** What a driver gives the contract, and what the contract's cases get. */
import type { Driver, Transactions } from 'context-decorators/transactions';
import { eventually } from '../../support/servers.js';
import { unhandledRejectionsOf } from '../../support/unhandled-rejections.js';
import type { Kind, Observer, TestDatabase } from '../support/databases.js';
import { failureOf, fixtureOf, type Row, type Settings } from '../support/fixture.js';
import { startNetwork, type Network } from '../support/network.js';

/** One library on the test's database, used in its own way. */
export interface Client<Handle> {
  driver: Driver<Handle>;
  /** Adds a note. It should give the library's own promise or lazy builder. */
  insert(handle: Handle, id: string): PromiseLike<unknown>;
  /** Runs SQL as it is given. On MongoDB, give `add` and `has` instead. */
  query?(handle: Handle, sql: string): Promise<Row[]>;
  /** Adds to an account, in one statement. */
  add?(handle: Handle, id: string, cents: number): PromiseLike<unknown>;
  /** Whether there is such a note. */
  has?(handle: Handle, id: string): Promise<boolean>;
  /** Whether every connection is back in the pool. */
  isIdle?(): boolean;
  close(): unknown;
}

export interface Subject<Handle> {
  database: TestDatabase;
  connect(url: string, poolSize: number): Client<Handle> | Promise<Client<Handle>>;
  /**
   * Each way to keep an object that came from the driver. It makes the object now, and gives a function that adds
   * the note `id` with it. That is called once, perhaps in another transaction.
   */
  kept?: Record<string, (handle: Handle, id: string, db: Transactions<Handle>) => () => PromiseLike<unknown>>;
  /** The library's own `transaction()`. It gives `body` the handle that the library gives its callback. */
  ownTransaction?(handle: Handle, body: (handle: Handle) => Promise<void>): PromiseLike<unknown>;
  /** What the driver can't do. The contract asserts that `readOnly` is refused, and that an abort still rolls back. */
  lacks?: ('cancel' | 'readOnly')[];
  /** It uses the bare pool, where late work runs outside after a commit, and a BEGIN may be a borrower's. */
  isOnBarePool?: boolean;
  /** Also runs the cases that wait for a time limit, which test the core more than the driver. */
  isThorough?: boolean;
}

export type Contract = ReturnType<typeof contractOf>;

export function contractOf(subject: Subject<unknown>) {
  const { kind } = subject.database;
  let observer: Observer;
  let shared: Awaited<ReturnType<typeof open>> | undefined;

  async function open(poolSize: number) {
    const { url, port } = observer;
    const network = port === undefined ? undefined : await startNetwork({ url, port });
    const client = await subject.connect(network?.url ?? url, poolSize);
    const close = async () => {
      try {
        await client.close();
      } finally {
        await network?.close();
      }
    };
    return { client, network, close };
  }

  beforeAll(async () => void (observer = await subject.database.open()), 180_000);
  afterAll(async () => {
    await shared?.close();
    await observer.close();
  });

  /** A test that must leave no connection, transaction or unhandled rejection behind. */
  function scenario(name: string, body: (fixture: Fixture) => Promise<void>, settings: Settings = {}) {
    test(name, async () => {
      await observer.reset();
      const opened = settings.poolSize ? await open(settings.poolSize) : (shared ??= await open(4));
      const { client, network } = opened;
      const fixture = contractFixture(client, observer, network, settings);
      try {
        // So that a short maxWaitMs isn't spent on connecting.
        if (settings.maxWaitMs) await fixture.has('warm');
        expect(await unhandledRejectionsOf(() => body(fixture))).toEqual([]);
        await eventually(async () => (client.isIdle?.() ?? true) && (await observer.isIdle()), 5000);
      } finally {
        network?.cutWhen();
        if (opened !== shared) await opened.close();
      }
    });
  }

  const is = (...kinds: Kind[]) => kinds.includes(kind);
  return {
    subject,
    scenario,
    is,
    /** A `scenario` that exists only if `condition` holds. */
    scenarioIf: (condition: boolean | undefined): typeof scenario => (condition ? scenario : () => undefined),
    hasSavepoints: !is('mongodb'),
    hasSql: !is('mongodb'),
    /** Whether the transaction goes on after a statement has failed. */
    survivesFailure: is('mysql', 'sqlite'),
  };
}

export type Fixture = ReturnType<typeof contractFixture>;

function contractFixture(
  client: Client<unknown>,
  observer: Observer,
  network: Network | undefined,
  settings: Settings,
) {
  const library = {
    driver: client.driver,
    insert: (handle: unknown, id: string) => client.insert(handle, id),
    query: (handle: unknown, sql: string) =>
      client.query?.(handle, sql) ?? Promise.reject(new Error('No SQL.')),
    observe: (sql: string) => observer.observe(sql),
    close: async () => {},
  };
  const fixture = fixtureOf(library, settings);
  const { db, query } = fixture;
  return {
    ...fixture,
    observer,
    network: network as Network,
    add: async (id: string, cents: number) => {
      await (client.add?.(db.current(), id, cents) ??
        query(`UPDATE accounts SET cents = cents + ${cents} WHERE id = '${id}'`));
    },
    has: async (id: string) =>
      client.has?.(db.current(), id) ?? (await query(`SELECT id FROM notes WHERE id = '${id}'`)).length > 0,
    /** What has been committed, as in `{ a: 1000 }`. */
    balances: async () =>
      Object.fromEntries(
        (await observer.observe('SELECT id, cents FROM accounts')).map(({ id, cents }) => [
          id,
          Number(cents),
        ]),
      ) as Record<string, number>,
  };
}

/** The messages along the chain of causes of a rejection, since some libraries wrap what their connection throws. */
export async function messagesOf(pending: PromiseLike<unknown>) {
  const messages: string[] = [];
  let error = (await failureOf(pending)) as Error | undefined;
  for (; error && messages.length < 10; error = error.cause as Error | undefined)
    messages.push(String(error));
  return messages.join('\n');
}

export const DUPLICATE = /duplicate|unique/i;
