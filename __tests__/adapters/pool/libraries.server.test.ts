/** Libraries that the user builds on the pool, with and without `db.adopt`. */
import { once } from 'node:events';
import { Transactions } from 'context-decorators/transactions';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import createKnex, { type Knex } from 'knex';
import { Kysely, MysqlDialect, PostgresDialect, sql } from 'kysely';
import { DataTypes, QueryTypes, Sequelize, type Options, type Transaction } from 'sequelize';
import { withHandle } from '../../transactions/support/with-handle.js';
import { isFullRun } from '../../support/size.js';
import { contractOf, messagesOf, type Contract, type Subject } from '../../transactions/contract/harness.js';
import { driverContract } from '../../transactions/contract/index.js';
import { keptObjects } from '../../transactions/contract/kept-objects.js';
import { boom, fail, ignore, type Row } from '../../transactions/support/fixture.js';
import { ownTransactions } from '../orm-cases.js';
import { pgPool, POOLS, type TestPool } from '../pools.js';

type Kind = (typeof POOLS)[number];

/** How to use one library. Its `Handle` is the instance, or what its own transaction gives to the callback. */
interface Library<Handle> extends Pick<Subject<Handle>, 'kept'> {
  build(kind: Kind, pool: TestPool, url: string): Handle | Promise<Handle>;
  /** What `db.adopt` gets. */
  instance?(handle: Handle): object;
  insert(handle: Handle, id: string): PromiseLike<unknown>;
  query(handle: Handle, sql: string, kind: Kind): Promise<Row[]>;
  transaction(
    handle: Handle,
    body: (own: Handle) => Promise<unknown>,
    isolation?: 'serializable',
  ): Promise<unknown>;
  close?(handle: Handle): Promise<unknown>;
}

const rowsIn = (answer: unknown) =>
  (Array.isArray(answer) ? answer[0] : (answer as { rows: Row[] }).rows) as Row[];

const knex: Library<Knex> = {
  build: ({ name }, { pool }) =>
    createKnex({ client: name, connectionPool: pool as never, log: { warn: ignore } }),
  insert: (handle, id) => handle('notes').insert({ id }),
  query: (handle, text) => handle.raw(text).then(rowsIn),
  transaction: (handle, body, isolationLevel) => handle.transaction(body, { isolationLevel }),
  kept: {
    'a query builder'(handle, id) {
      const builder = handle('notes').insert({ id });
      return () => builder;
    },
  },
};

const kysely: Library<Kysely<{ notes: { id: string } }>> = {
  build: ({ name }, { pool }) =>
    new Kysely({ dialect: new (name === 'pg' ? PostgresDialect : MysqlDialect)({ pool: pool as never }) }),
  insert: (handle, id) => handle.insertInto('notes').values({ id }).execute(),
  query: async (handle, text) => (await sql.raw<Row>(text).execute(handle)).rows,
  transaction: (handle, body, level) =>
    (level ? handle.transaction().setIsolationLevel(level) : handle.transaction()).execute(body),
};

const drizzle: Library<ReturnType<typeof drizzleOnPg>> = {
  build: ({ name }, { pool }) =>
    name === 'pg' ? drizzleOnPg(pool as never) : (drizzleOnMysql(pool as never) as never),
  insert: (handle, id) => handle.execute(`INSERT INTO notes VALUES ('${id}')`),
  query: (handle, text) => handle.execute(text).then(rowsIn),
  transaction: (handle, body, isolationLevel) =>
    handle.transaction((tx) => body(tx as never), isolationLevel && { isolationLevel }),
};

function sequelizeOn({ name }: Pick<Kind, 'name'>, options?: object) {
  const instance = new Sequelize({
    dialect: name === 'pg' ? 'postgres' : 'mysql',
    logging: false,
    keepDefaultTimezone: true,
    ...options,
  } as Options);
  const id = { type: DataTypes.TEXT, primaryKey: true };
  return { instance, notes: instance.define('note', { id }, { timestamps: false }) };
}

const sequelize: Library<ReturnType<typeof sequelizeOn> & { transaction?: Transaction }> = {
  build: (kind, _pool, url) =>
    sequelizeOn(kind, { host: new URL(url).hostname, port: Number(new URL(url).port) }),
  instance: ({ instance }) => instance,
  insert: ({ notes, transaction }, id) => notes.create({ id }, { transaction }),
  query: ({ instance, transaction }, text) =>
    instance.query<Row>(text, {
      type: text.startsWith('UPDATE') ? undefined : QueryTypes.SELECT,
      transaction,
    } as never) as never,
  transaction: (handle, body, level) =>
    handle.instance.transaction(
      { transaction: handle.transaction, isolationLevel: level?.toUpperCase() as never },
      (transaction) => body({ ...handle, transaction }),
    ),
  kept: {
    'an instance of a model'({ notes }, id) {
      const note = notes.build({ id });
      return () => note.save();
    },
  },
};

type MikroOrm = import('@mikro-orm/postgresql').MikroORM;

const mikroOrm: Library<{ orm: MikroOrm; em: MikroOrm['em'] }> = {
  async build({ name }, _pool, clientUrl) {
    const { MikroORM, EntitySchema } = jest.requireActual<typeof import('@mikro-orm/postgresql')>(
      name === 'pg' ? '@mikro-orm/postgresql' : '@mikro-orm/mysql',
    );
    const properties = { id: { type: 'string', primary: true } };
    const entities = [new EntitySchema<{ id: string }>({ name: 'Note', tableName: 'notes', properties })];
    const orm = await MikroORM.init({ clientUrl, entities, connect: false, allowGlobalContext: true });
    return { orm, em: orm.em };
  },
  instance: ({ orm }) => orm,
  insert: ({ em }, id) => em.insert<{ id: string }>('Note', { id }),
  query: ({ em }, text) => em.execute<Row[]>(text),
  transaction: ({ orm, em }, body, level) =>
    em.transactional((own) => body({ orm, em: own }), { isolationLevel: level as never }),
  close: ({ orm }) => orm.close(),
};

function subjectOf<Handle>(library: Library<Handle>, kind: Kind, isAdopted: boolean): Subject<Handle> {
  return {
    database: kind.database,
    isOnBarePool: true,
    kept: library.kept,
    ...(isAdopted && { ownTransaction: (handle, body) => library.transaction(handle, body) }),
    async connect(url, size) {
      const pool = kind.open(url, size);
      const handle = await library.build(kind, pool, url);
      const driver = withHandle(pool.driver(), handle);
      if (isAdopted) new Transactions(driver).adopt(library.instance?.(handle) ?? (handle as object));
      return {
        driver,
        insert: (on, id) => library.insert(on, id),
        query: (on, text) => library.query(on, text, kind),
        isIdle: () => pool.isIdle(),
        close: () => Promise.all([library.close?.(handle), pool.close()]),
      };
    },
  };
}

/** Each library runs `cases`. The whole contract is for the full run, but where `isQuick`. */
function suite(
  name: string,
  subject: Subject<unknown>,
  isQuick: boolean,
  cases: (contract: Contract) => void,
) {
  if (isFullRun || isQuick) return driverContract(name, subject, cases);
  describe(name, () => {
    const contract = contractOf(subject);
    keptObjects(contract);
    cases(contract);
  });
}

const LIBRARIES = { knex, kysely, drizzle, sequelize, mikroOrm } as Record<string, Library<unknown>>;

for (const kind of POOLS) {
  for (const [name, library] of Object.entries(LIBRARIES)) {
    if (!library.instance) {
      const subject = subjectOf(library, kind, false);
      suite(`an unseen ${name} on ${kind.name}`, subject, library === knex, (contract) =>
        unseen(contract, library),
      );
    }
    suite(`an adopted ${name} on ${kind.name}`, subjectOf(library, kind, true), false, (contract) => {
      const serializable = (handle: unknown, body: (own: unknown) => Promise<unknown>) =>
        library.transaction(handle, body, 'serializable');
      ownTransactions(contract, serializable, library === knex || library === mikroOrm);
      adopted(contract, library);
      if (library === knex) knexCases(contract);
      if (library === sequelize) sequelizeCases(contract);
      if (library === mikroOrm) mikroOrmCases(contract);
    });
  }
}

function localSettings({ scenarioIf, is }: Contract, library: Library<unknown>) {
  scenarioIf(is('postgresql'))(
    'a local setting ends with its own transaction',
    async ({ db, library: { query }, tx }) => {
      const read =
        "SELECT current_setting('app.tenant') || ' ' || current_setting('statement_timeout') AS shown";
      const shown = await tx(async () => {
        await query(db.current(), "SET LOCAL app.tenant = 'ann'");
        const inside = await library.transaction(db.current(), async (own) => {
          await query(own, "SELECT set_config('app.tenant', 'all', true)");
          await query(own, 'SET LOCAL statement_timeout = 7000');
          return await query(own, read);
        });
        return [inside, await query(db.current(), read)];
      });
      expect(shown).toEqual([[{ shown: 'all 7s' }], [{ shown: 'ann 0' }]]);
    },
  );
}

function unseen(contract: Contract, library: Library<unknown>) {
  localSettings(contract, library);

  contract.scenarioIf(library === knex)(
    'a stream inside a transaction may release its connection twice',
    async ({ db, tx, write, rows }) => {
      await tx(async () => {
        await write('a');
        const stream = (db.current() as Knex)('notes').stream();
        expect((await Promise.all([stream.toArray(), once(stream, 'close')]))[0]).toEqual([{ id: 'a' }]);
        await write('b');
      });
      expect(await rows()).toEqual(['a', 'b']);
    },
  );

  contract.scenario(
    'its own transactions are savepoints that take turns, and plain outside',
    async ({ db, tx, rows }) => {
      const branch = (id: string, end: () => unknown) =>
        library.transaction(db.current(), async (own) => (await library.insert(own, id), end()));
      await tx(() => Promise.allSettled([branch('undone', fail), branch('kept', ignore)]));
      await expect(tx(() => branch('with its parent', ignore).then(fail))).rejects.toBe(boom);
      await Promise.allSettled([branch('plain undone', fail), branch('plain', ignore)]);
      const stronger = tx(() => library.transaction(db.current(), async () => {}, 'serializable'));
      expect(await messagesOf(stronger)).toContain('needs serializable');
      expect(await rows()).toEqual(['kept', 'plain']);
    },
  );

  contract.scenario(
    'other work that its callback awaits is refused, and nothing is saved',
    async ({ db, tx, write, rows }) => {
      const call = tx(() =>
        library.transaction(db.current(), (own) => library.insert(own, 'a').then(() => write('b')) as never),
      );
      expect(await messagesOf(call)).toContain('db.adopt()');
      expect(await rows()).toEqual([]);
    },
    { maxWaitMs: 200 },
  );
}

function adopted(contract: Contract, library: Library<unknown>) {
  localSettings(contract, library);

  contract.scenarioIf(library !== kysely)(
    'a nested transaction takes its hooks with it',
    async ({ db, write, rows }) => {
      const log: string[] = [];
      const nested = (own: unknown, id: string, end: () => unknown) =>
        library.transaction(own, async (inner) => {
          await library.insert(inner, id);
          await write(`${id} too`);
          await db.afterCommit(() => log.push(id));
          end();
        });
      await library.transaction(db.current(), (own) =>
        nested(own, 'undone', fail).catch(() => nested(own, 'kept', ignore)),
      );
      expect([await rows(), log]).toEqual([['kept', 'kept too'], ['kept']]);
    },
  );

  contract.scenarioIf(contract.is('postgresql'))(
    'a refused COMMIT fails its own transaction',
    async ({ db, query }) => {
      const call = library.transaction(db.current(), () => query('INSERT INTO deferred VALUES (1), (1)'));
      expect(await messagesOf(call)).toContain('duplicate');
    },
  );
}

function knexCases({ scenario }: Contract) {
  scenario('a stream outside a transaction releases its connection once', async ({ db, write }) => {
    await write('a');
    const stream = (db.current() as Knex)('notes').stream();
    expect((await Promise.all([stream.toArray(), once(stream, 'close')]))[0]).toEqual([{ id: 'a' }]);
  });

  scenario(
    'commit() and rollback() end the transaction, with or without a callback',
    async ({ db, tx, rows }) => {
      const instance = db.current() as Knex;
      const both = async (id: string) => {
        for (const end of ['commit', 'rollback'] as const) {
          const trx = await instance.transaction();
          await trx('notes').insert({ id: `${id} ${end}` });
          await trx[end]();
          await instance.transaction(
            (own) =>
              void own('notes')
                .insert({ id: `${id} ${end} in` })
                .then(() => own[end]()),
          );
        }
      };
      await both('a');
      await tx(() => both('b'));
      await expect(tx(() => both('c').then(fail))).rejects.toBe(boom);
      expect(await rows()).toEqual(['a commit', 'a commit in', 'b commit', 'b commit in']);
    },
  );

  scenario(
    'a stream sees the writes of its transaction, which goes on between two rows',
    async ({ db, tx, write, rows }) => {
      await tx(async () => {
        await Promise.all(['a', 'b'].map(write));
        const stream = (db.current() as Knex)('notes').stream({ highWaterMark: 1 }) as AsyncIterable<{
          id: string;
        }>;
        for await (const { id } of stream) if (id.length === 1) await write(`${id} seen`);
      });
      expect(await rows()).toEqual(['a', 'a seen', 'b', 'b seen']);
    },
  );
}

function sequelizeCases({ scenario, scenarioIf, is }: Contract) {
  const handleOf = (db: { current(): unknown }) => db.current() as ReturnType<typeof sequelizeOn>;

  scenario('findOrCreate and a transaction with no callback take part', async ({ db, tx, rows }) => {
    const { instance, notes } = handleOf(db);
    const log: string[] = [];
    const body = async (id: string) => {
      await notes.findOrCreate({ where: { id } });
      const transaction = await instance.transaction();
      await notes.findOrCreate({ where: { id: `${id} too` }, transaction });
      transaction.afterCommit(() => void log.push(id));
      await transaction.commit();
    };
    await expect(tx(() => body('undone').then(fail))).rejects.toBe(boom);
    await tx(() => body('kept'));
    await body('plain');
    expect([await rows(), log]).toEqual([
      ['kept', 'kept too', 'plain', 'plain too'],
      ['kept', 'plain'],
    ]);
  });

  scenario("a retry saves an instance's changes again", async ({ db, tx, rows }) => {
    const note = handleOf(db).notes.build({ id: 'retried' });
    const conflicts = [Object.assign(new Error('conflict'), { code: '40001', errno: 1213 })];
    await tx(() => note.save().then(() => conflicts.length > 0 && Promise.reject(conflicts.pop())), {
      retries: 1,
    });
    expect(await rows()).toEqual(['retried']);
  });

  scenario("rows are parsed as on Sequelize's own connections", async ({ db, tx, query }) => {
    const read = () => query("SELECT CAST('2020-01-02' AS DATE) AS day");
    expect([await read(), await tx(read)]).toEqual(Array(2).fill([{ day: '2020-01-02' }]));
    expect((handleOf(db).instance as { options?: Row }).options?.databaseVersion).toMatch(/^\d+\.\d+\.\d+$/);
  });

  scenarioIf(is('postgresql'))(
    'a pool that lacks what Sequelize would set is refused',
    async ({ observer }) => {
      const pool = pgPool(observer.url, 1);
      const db = new Transactions(pool.driver());
      const { hostname: host, port } = new URL(observer.url);
      const select = (options: object) =>
        db
          .adopt(sequelizeOn({ name: 'pg' }, { host, port: Number(port), ...options }).instance)
          .query('SELECT 1');
      await expect(select({ keepDefaultTimezone: false, timezone: '+05:07' })).rejects.toThrow(
        "Sequelize's time zone",
      );
      await expect(select({ hooks: { afterConnect: ignore } })).rejects.toThrow('afterConnect');
      expect(() => db.adopt(sequelizeOn({ name: 'mysql2' }).instance)).toThrow('for another database');
      await pool.close();
    },
  );
}

function mikroOrmCases({ scenario }: Contract) {
  scenario('a flush is a savepoint', async ({ db, tx, rows }) => {
    const flush = async (...ids: string[]) => {
      const em = (db.current() as { orm: MikroOrm }).orm.em.fork();
      for (const id of ids) em.create<{ id: string }>('Note', { id });
      await em.flush();
    };
    await expect(tx(() => flush('undone').then(fail))).rejects.toBe(boom);
    await tx(() => flush('kept').then(() => expect(flush('half', 'kept')).rejects.toThrow(/duplicate/i)));
    expect(await rows()).toEqual(['kept']);
  });

  scenario('REQUIRES_NEW commits apart, also after a reconnect', async ({ db, tx, write, query, rows }) => {
    const { orm } = db.current() as { orm: MikroOrm };
    await (orm.em.getConnection().connect() as unknown);
    const apart = () => orm.em.transactional(() => write('apart'), { propagation: 'requires_new' as never });
    await expect(tx(() => write('undone').then(apart).then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['apart']);
    expect(await query("SELECT CAST('2020-01-02' AS DATE) AS day")).toEqual([{ day: '2020-01-02' }]);
  });
}

test("adopt refuses an instance with a pool of its own, and what it doesn't know", async () => {
  const [pool, other] = [pgPool('postgres://127.0.0.1:1', 1), pgPool('postgres://127.0.0.1:1', 1)];
  const db = new Transactions(pool.driver());
  other.driver();
  for (const library of [knex, drizzle] as Library<object>[]) {
    const [ours, foreign] = [
      await library.build(POOLS[0], pool, ''),
      await library.build(POOLS[0], other, ''),
    ];
    expect(db.adopt(db.adopt(ours))).toBe(ours);
    expect(() => db.adopt(foreign)).toThrow("isn't built on the driver's pool");
  }
  expect(() => db.adopt(pool.pool)).toThrow('expected an instance of Knex');
});
