import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { within } from 'context-decorators';
import { drizzleDriver } from 'context-decorators/drizzle';
import { Transactions } from 'context-decorators/transactions';
import { messagesOf, type Contract } from '../../transactions/contract/harness.js';
import { driverContract, mysql, postgresql } from '../../transactions/contract/index.js';
import { boom, fail, ignore, type Row } from '../../transactions/support/fixture.js';
import { callersFrame, ownTransactions } from '../orm-cases.js';
import { mysqlPool, pgPool } from '../pools.js';

/** @param name The package, or an alias of it. */
export function drizzleOnPostgres(name: string) {
  const orm = jest.requireActual<typeof import('drizzle-orm')>(name);
  const { pgTable, text, withReplicas } = jest.requireActual<typeof import('drizzle-orm/pg-core')>(
    `${name}/pg-core`,
  );
  const { drizzle } = jest.requireActual<typeof import('drizzle-orm/node-postgres')>(`${name}/node-postgres`);
  const { migrate } = jest.requireActual<typeof import('drizzle-orm/node-postgres/migrator')>(
    `${name}/node-postgres/migrator`,
  );
  const notes = pgTable('notes', { id: text() });
  const make = (client: import('pg').Pool) => drizzle({ client, schema: { notes } });
  type Db = ReturnType<typeof make>;

  driverContract<Db>(
    `${name} on PostgreSQL`,
    {
      database: postgresql,
      connect(url, poolSize) {
        const { pool, isIdle } = pgPool(url, poolSize);
        const driver = drizzleDriver(pool, make);
        return {
          driver,
          insert: (handle, id) => handle.insert(notes).values({ id }),
          query: async (handle, sql) => (await handle.execute(orm.sql.raw(sql))).rows,
          isIdle,
          close: () => driver.handle.$client.end(),
        };
      },
      kept: {
        'the database': (handle, id) => () => handle.insert(notes).values({ id }),
        'a query'(handle, id) {
          const query = handle.insert(notes).values({ id });
          return () => query;
        },
        'a prepared statement'(handle, id) {
          const values = { id: orm.sql.placeholder('id') };
          const prepared = handle.insert(notes).values(values).prepare('add_note');
          return () => prepared.execute({ id });
        },
        $client:
          ({ $client }, id) =>
          () =>
            $client.query('INSERT INTO notes VALUES ($1)', [id]),
      },
      ownTransaction: (handle, body) => handle.transaction((tx) => body(tx as never)),
    },
    (contract) => {
      bothDatabases(contract, orm, migrate as never);
      contract.scenario('withReplicas reads from the primary inside a transaction', async ({ observer }) => {
        const [{ pool }, { pool: replica }] = [pgPool(observer.url, 1), pgPool(observer.url, 1)];
        const db = new Transactions(
          drizzleDriver(pool, (client) => withReplicas(make(client), [make(replica)])),
        );
        const both = db.current();
        const read = async () => [await both.select().from(notes), await both.query.notes.findMany()];
        const found = await within(db.transaction(), () => both.insert(notes).values({ id: 'a' }).then(read));
        expect([found, replica.totalCount]).toEqual([[[{ id: 'a' }], [{ id: 'a' }]], 0]);
        await read();
        expect(replica.totalCount).toBe(1);
        await Promise.all([pool.end(), replica.end()]);
      });
      contract.scenario('deferrable reaches the server', async ({ db, query }) => {
        const config = { isolationLevel: 'serializable', accessMode: 'read only', deferrable: true } as const;
        const shown = await (db.current() as Db).transaction(
          () => query('SHOW transaction_deferrable'),
          config,
        );
        expect(shown).toEqual([{ transaction_deferrable: 'on' }]);
      });
    },
  );
}

export function drizzleOnMysql(name: string) {
  const orm = jest.requireActual<typeof import('drizzle-orm')>(name);
  const { mysqlTable, text } = jest.requireActual<typeof import('drizzle-orm/mysql-core')>(
    `${name}/mysql-core`,
  );
  const { drizzle } = jest.requireActual<typeof import('drizzle-orm/mysql2')>(`${name}/mysql2`);
  const { migrate } = jest.requireActual<typeof import('drizzle-orm/mysql2/migrator')>(
    `${name}/mysql2/migrator`,
  );
  const notes = mysqlTable('notes', { id: text() });
  const make = (client: import('mysql2/promise').Pool) =>
    drizzle({ client, schema: { notes }, mode: 'default' });
  type Db = ReturnType<typeof make>;

  driverContract<Db>(
    `${name} on MySQL`,
    {
      database: mysql,
      connect(url, poolSize) {
        const { pool, isIdle } = mysqlPool(url, poolSize);
        const driver = drizzleDriver(pool, make);
        return {
          driver,
          insert: (handle, id) => handle.insert(notes).values({ id }),
          query: async (handle, sql) => (await handle.execute(orm.sql.raw(sql)))[0] as unknown as Row[],
          isIdle,
          close: () => driver.handle.$client.end().catch(ignore),
        };
      },
      kept: {
        'the database': (handle, id) => () => handle.insert(notes).values({ id }),
        'a query'(handle, id) {
          const query = handle.insert(notes).values({ id });
          return () => query;
        },
        'a prepared statement'(handle, id) {
          const values = { id: orm.sql.placeholder('id') };
          const prepared = handle.insert(notes).values(values).prepare();
          return () => prepared.execute({ id });
        },
      },
      ownTransaction: (handle, body) => handle.transaction((tx) => body(tx as never)),
    },
    (contract) => {
      bothDatabases(contract, orm, migrate as never);
      contract.scenario('an iterator works outside a transaction and in one', async (fixture) => {
        const { db, tx, write } = fixture;
        const all = async (handle: Pick<Db, 'select'>) => {
          const found: unknown[] = [];
          for await (const note of handle.select().from(notes).iterator()) found.push(note);
          return found;
        };
        const handle = db.current() as Db;
        await write('a');
        expect(await all(handle)).toEqual([{ id: 'a' }]);
        expect(await tx(() => write('b').then(() => all(handle)))).toEqual([{ id: 'a' }, { id: 'b' }]);
        expect(await handle.transaction(all)).toHaveLength(2);
      });
      contract.scenario('withConsistentSnapshot is refused', async ({ db }) => {
        const call = (db.current() as Db).transaction(fail, {
          isolationLevel: 'repeatable read',
          withConsistentSnapshot: true,
        });
        await expect(call).rejects.toThrow('withConsistentSnapshot is not supported');
      });
    },
  );
}

/** As much of either database as the cases below use. */
interface Either {
  query: { notes: { findMany(): PromiseLike<unknown> } };
  transaction<R>(body: (tx: Either & { rollback(): never }) => Promise<R>, config?: object): Promise<R>;
}

function bothDatabases(
  contract: Contract,
  { TransactionRollbackError }: typeof import('drizzle-orm'),
  migrate: (handle: unknown, config: { migrationsFolder: string }) => Promise<void>,
) {
  const { scenario } = contract;
  callersFrame(contract);
  ownTransactions<Either>(contract, (handle, body) =>
    handle.transaction(body, { isolationLevel: 'serializable' }),
  );

  scenario('a relational query that was made outside reads in the transaction', async (fixture) => {
    const { db, tx, write } = fixture;
    const query = (db.current() as Either).query.notes.findMany();
    await expect(
      tx(async () => (await write('a'), expect(await query).toEqual([{ id: 'a' }]), fail())),
    ).rejects.toBe(boom);
  });

  scenario('tx.transaction nests, and tx.rollback undoes only that', async ({ db, library, tx, rows }) => {
    await tx(() =>
      (db.current() as Either).transaction(async (outer) => {
        await library.insert(outer, 'kept');
        const inner = outer.transaction(async (own) => {
          await library.insert(own, 'undone');
          expect(await own.query.notes.findMany()).toHaveLength(2);
          own.rollback();
        });
        await expect(inner).rejects.toThrow(TransactionRollbackError);
      }),
    );
    expect(await rows()).toEqual(['kept']);
  });

  scenario('a read-only transaction of its own refuses a write', async ({ db, write }) => {
    const call = (db.current() as Either).transaction(() => write('a'), { accessMode: 'read only' });
    expect(await messagesOf(call)).toMatch(/read.only/i);
  });

  scenario('a migration runs outside a transaction', async ({ db, query }) => {
    const migrationsFolder = mkdtempSync(join(tmpdir(), 'drizzle-'));
    try {
      mkdirSync(join(migrationsFolder, 'meta'));
      const journal = { entries: [{ idx: 0, when: 1, tag: 'first', breakpoints: true }] };
      writeFileSync(join(migrationsFolder, 'meta/_journal.json'), JSON.stringify(journal));
      writeFileSync(join(migrationsFolder, 'first.sql'), 'CREATE TABLE migrated (id int)');
      await migrate(db.current(), { migrationsFolder });
    } finally {
      rmSync(migrationsFolder, { recursive: true });
    }
    expect(await query('SELECT * FROM migrated')).toEqual([]);
  });
}
