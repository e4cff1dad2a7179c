import { detached } from 'context-decorators';
import { kyselyDriver } from 'context-decorators/kysely';
import type { Kysely } from 'kysely';
import { messagesOf, type Contract } from '../../transactions/contract/harness.js';
import { driverContract, type Subject } from '../../transactions/contract/index.js';
import { boom, fail, ignore, type Row } from '../../transactions/support/fixture.js';
import { callersFrame, ownTransactions } from '../orm-cases.js';
import { mysqlPool, pgPool } from '../pools.js';

type Library = typeof import('kysely');
type Tables = { notes: { id: string } };
type Db = Kysely<Tables>;

const insert = (handle: Db, id: string) => handle.insertInto('notes').values({ id }).execute();

/** @param name The package, or an alias of it. */
export function kyselyContract(name: string, database: Subject<Db>['database']) {
  // From version 0.29 it is an ES module only.
  let library: Library;
  const cursor = jest.requireActual<never>('pg-cursor');

  async function open(url: string, poolSize: number) {
    const { Kysely, MysqlDialect, PostgresDialect } = (library = (await import(name)) as Library);
    if (database.kind === 'mysql') {
      const { pool, isIdle } = mysqlPool(url, poolSize);
      return {
        driver: kyselyDriver(pool, (pool) => new Kysely<Tables>({ dialect: new MysqlDialect({ pool }) })),
        isIdle,
      };
    }
    const { pool, isIdle } = pgPool(url, poolSize);
    return {
      driver: kyselyDriver(
        pool,
        (pool) => new Kysely<Tables>({ dialect: new PostgresDialect({ pool, cursor }) }),
      ),
      isIdle,
    };
  }

  driverContract<Db>(
    `${name} on ${database.kind}`,
    {
      database,
      async connect(url, poolSize) {
        const { driver, isIdle } = await open(url, poolSize);
        return {
          driver,
          insert,
          query: async (handle, sql) => (await library.sql.raw<Row>(sql).execute(handle)).rows,
          isIdle,
          close: () => driver.handle.destroy().catch(ignore),
        };
      },
      kept: {
        'the instance': (handle, id) => () => insert(handle, id),
        'a derived instance'(handle, id) {
          const derived = handle.withPlugin(new library.CamelCasePlugin());
          return () => insert(derived, id);
        },
        'a query builder'(handle, id) {
          const builder = handle.insertInto('notes').values({ id });
          return () => builder.execute();
        },
        'a compiled query'(handle, id) {
          const compiled = handle.insertInto('notes').values({ id }).compile();
          return () => handle.executeQuery(compiled);
        },
        'a connection builder'(handle, id) {
          const builder = handle.connection();
          return () => builder.execute((connection) => insert(connection, id));
        },
      },
      ownTransaction: (handle, body) => handle.transaction().execute(body),
    },
    (contract) => {
      callersFrame(contract);
      ownTransactions<Db>(contract, (handle, body) =>
        handle.transaction().setIsolationLevel('serializable').execute(body),
      );
      connections(contract, name === 'kysely-newest' ? `${name}/migration` : name);
      if (name !== 'kysely-oldest') controlledTransactions(contract);
    },
  );
}

function connections({ scenario }: Contract, migrations: string) {
  scenario('a stream works outside a transaction and in one', async ({ db, tx, write }) => {
    const all = async (handle = db.current() as Db) => {
      const found: unknown[] = [];
      for await (const note of handle.selectFrom('notes').selectAll().stream()) found.push(note);
      return found;
    };
    await write('a');
    expect(await all()).toEqual([{ id: 'a' }]);
    expect(await tx(() => write('b').then(() => all()))).toEqual([{ id: 'a' }, { id: 'b' }]);
    expect(await (db.current() as Db).transaction().execute(all)).toHaveLength(2);
  });

  scenario('the transaction of a derived instance is ours too', async ({ db, tx, write, rows }) => {
    const plain = (db.current() as Db).withoutPlugins().withTables<Tables>() as Db & { $pickTables?(): Db };
    const derived = plain.$pickTables?.() ?? plain;
    await expect(derived.transaction().execute(() => tx(() => write('inside')).then(fail))).rejects.toBe(
      boom,
    );
    await tx(async () => {
      await derived.transaction().execute((trx) => insert(trx, 'kept'));
      const failing = derived.transaction().execute((trx) => insert(trx, 'undone').then(fail));
      await expect(failing).rejects.toBe(boom);
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenario('connection() keeps one session, which is refused in a transaction inside', async (fixture) => {
    const { db, library, tx, rows } = fixture;
    await (db.current() as Db).connection().execute(async (connection) => {
      await library.query(connection, 'CREATE TEMPORARY TABLE mine (id int)');
      await expect(tx(() => insert(connection, 'refused'))).rejects.toThrow('taken outside the transaction');
      await library.query(connection, 'DROP TABLE mine');
    });
    expect(await rows()).toEqual([]);
  });

  scenario("a transaction in connection() is Kysely's own, and is refused inside ours", async (fixture) => {
    const { db, tx, rows } = fixture;
    const own = (body: (trx: Db) => Promise<unknown>) =>
      (db.current() as Db).connection().execute((connection) => connection.transaction().execute(body));
    await expect(own((trx) => insert(trx, 'undone').then(fail))).rejects.toBe(boom);
    await expect(tx(() => own((trx) => insert(trx, 'refused')))).rejects.toThrow("can't be sent");
    await own((trx) => insert(trx, 'kept'));
    expect(await rows()).toEqual(['kept']);
  });

  scenario('a connection that is cut outside a transaction only fails its query', async (fixture) => {
    const { network, write, rows } = fixture;
    network.cutWhen((request) => (request.includes('insert') ? 'request' : undefined));
    expect(await messagesOf(write('a'))).toMatch(/connection|ECONNRESET/i);
    expect(await rows()).toEqual([]);
  });

  scenario('a migration runs', async ({ db, query }) => {
    const up = (kysely: Db) => kysely.schema.createTable('migrated').addColumn('id', 'integer').execute();
    const { Migrator } = (await import(migrations)) as Library;
    const provider = { getMigrations: async () => ({ first: { up } }) };
    const { error } = await new Migrator({ db: db.current() as Db, provider }).migrateToLatest();
    expect([error, await query('SELECT * FROM migrated')]).toEqual([undefined, []]);
  });
}

function controlledTransactions({ scenario, scenarioIf, is }: Contract) {
  scenarioIf(is('mysql'))(
    'its own transaction can read uncommitted, outside ours',
    async ({ db, tx, write, has }) => {
      const builder = (db.current() as Db).transaction().setIsolationLevel('read uncommitted');
      await tx(async () => {
        await write('dirty');
        expect(await detached(() => builder.execute(() => has('dirty')))).toBe(true);
      });
    },
  );

  const write = async (handle: unknown, id: string, end: 'commit' | 'rollback') => {
    const trx = await (handle as Db).startTransaction().execute();
    await insert(trx, id);
    const saved = await trx.savepoint('mine').execute();
    await insert(saved, `${id} after a savepoint`);
    await saved.rollbackToSavepoint('mine').execute();
    await trx[end]().execute();
  };

  scenario('startTransaction is a transaction outside ours, and a savepoint inside', async (fixture) => {
    const { db, tx, rows } = fixture;
    const both = (id: string) =>
      Promise.all([write(db.current(), id, 'commit'), write(db.current(), `${id} undone`, 'rollback')]);
    await both('outside');
    await tx(() => both('inside'));
    await expect(tx(() => both('failed').then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['inside', 'outside']);
  });

  scenario('a read-only transaction of its own refuses a write', async ({ db }) => {
    const builder = (db.current() as Db).transaction().setAccessMode('read only');
    await expect(builder.execute((trx) => insert(trx, 'a'))).rejects.toThrow(/read.only/i);
  });
}
