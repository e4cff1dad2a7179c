import { typeormDriver } from 'context-decorators/typeorm';
import { DataSource, Repository, type EntityManager, type EntitySubscriberInterface } from 'typeorm';
import { gate } from '../../support/gate.js';
import { boom, codesOf, fail, ignore, type Fixture } from '../../transactions/support/fixture.js';
import { Note, typeorm, usePostgres } from '../../transactions/support/libraries.server.js';

const scenario = usePostgres().scenariosOn(typeorm);

function subscribe({ library }: Fixture, subscriber: EntitySubscriberInterface) {
  const { subscribers } = (library.driver.handle as EntityManager).dataSource;
  subscribers.push(subscriber);
  return () => void subscribers.pop();
}

describe('a repository behind db.proxy', () => {
  scenario('takes part in the transaction of each use', async ({ db, tx, rows }) => {
    const notes = db.proxy((manager) => manager.getRepository(Note));
    const writeThree = async (prefix: string) => {
      await notes.save({ id: `${prefix} saved` });
      await notes
        .createQueryBuilder()
        .insert()
        .values({ id: `${prefix} built` })
        .execute();
      await notes.manager.insert(Note, { id: `${prefix} managed` });
      expect(await notes.existsBy({ id: `${prefix} saved` })).toBe(true);
    };
    await Promise.all([
      expect(tx(() => writeThree('undone').then(fail))).rejects.toBe(boom),
      tx(() => writeThree('kept')),
    ]);
    await notes.save({ id: 'plain' });
    expect(await rows()).toEqual(['kept built', 'kept managed', 'kept saved', 'plain']);
    expect(notes instanceof Repository).toBe(true);
  });

  scenario('passes that on to a repository that is built from it once', async ({ db, tx, rows }) => {
    const notes = db.proxy((manager) => manager.getRepository(Note));
    const extended = notes.extend({
      add(id: string) {
        return this.insert({ id });
      },
    });
    const subclassed = new (class extends Repository<Note> {})(
      notes.target,
      notes.manager,
      notes.queryRunner,
    );
    const taken = notes.manager.getRepository(Note);
    const madeInside = await tx(() => ({ notes: notes.extend({}) }));
    const writeAll = async (prefix: string) => {
      await taken.insert({ id: `${prefix} taken` });
      await madeInside.notes
        .createQueryBuilder()
        .insert()
        .values({ id: `${prefix} late` })
        .execute();
      await extended.add(`${prefix} extended`);
      await subclassed.save({ id: `${prefix} subclassed` });
      await subclassed
        .createQueryBuilder()
        .insert()
        .values({ id: `${prefix} built` })
        .execute();
      await db
        .current()
        .withRepository(notes)
        .insert({ id: `${prefix} rebound` });
    };
    await expect(tx(() => writeAll('undone').then(fail))).rejects.toBe(boom);
    await tx(() => writeAll('kept'));
    expect(await rows()).toEqual(
      ['built', 'extended', 'late', 'rebound', 'subclassed', 'taken'].map((id) => `kept ${id}`),
    );
  });

  scenario('may be a custom one', async ({ db, tx, rows }) => {
    const notes = db.proxy((manager) =>
      manager.getRepository(Note).extend({
        add(id: string) {
          return this.insert({ id });
        },
      }),
    );
    await expect(tx(() => notes.add('a').then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual([]);
  });
});

scenario("what comes from a transaction's own manager is refused after its end", async ({ db, rows }) => {
  const { notes, builder } = await db.current().transaction(async (manager) => ({
    notes: manager.getRepository(Note),
    builder: manager.createQueryBuilder().insert().into(Note).values({ id: 'a' }),
  }));
  expect(await codesOf(notes.save({ id: 'a' }))).toEqual(['ERR_TRANSACTION_ENDED']);
  expect(await codesOf(builder.execute())).toEqual(['ERR_TRANSACTION_ENDED']);
  expect(await rows()).toEqual([]);
});

describe("TypeORM's own transaction inside", () => {
  scenario('is a savepoint', async ({ db, tx, write, rows }) => {
    await tx(async () => {
      await db.current().transaction(() => write('kept'));
      await expect(db.current().transaction(() => write('kept'))).rejects.toThrow('duplicate key');
    });
    await tx(() =>
      db
        .current()
        .transaction(() => write('undone'))
        .then(fail),
    ).catch(ignore);
    expect(await rows()).toEqual(['kept']);
  });

  for (const [end, finish] of Object.entries({ returns: ignore, throws: fail })) {
    scenario(
      `rolls all back if it is still open when the body ${end}`,
      async ({ db, tx, write, rows }) => {
        const [hasWritten, resume] = [gate(), gate()];
        let inner!: Promise<unknown>;
        const call = tx(async () => {
          await write('a');
          inner = db.current().transaction(() => write('b').then(() => (hasWritten.open(), resume)));
          await hasWritten;
          finish();
        });
        await expect(call).rejects.toThrow(end === 'throws' ? boom : 'work that nobody awaited');
        resume.open();
        await expect(inner).rejects.toThrow();
        expect(await rows()).toEqual([]);
      },
      { maxWaitMs: 300 },
    );
  }
});

describe('a subscriber', () => {
  scenario('hears of the transaction, and writes in it', async (fixture) => {
    const log: string[] = [];
    subscribe(fixture, {
      afterTransactionStart: ({ manager }) => manager.query("INSERT INTO notes VALUES ('start')"),
      afterInsert: ({ manager }) => manager.query("INSERT INTO notes VALUES ('insert')"),
      beforeTransactionCommit: ({ manager }) => manager.query("INSERT INTO notes VALUES ('commit')"),
      afterTransactionCommit: () => void log.push('committed'),
      afterTransactionRollback: () => void log.push('rolled back'),
    });
    await fixture.tx(() => fixture.write('a').then(fail)).catch(ignore);
    await fixture.tx(() => fixture.write('b'));
    expect(await fixture.rows()).toEqual(['b', 'commit', 'insert', 'start']);
    expect(log).toEqual(['rolled back', 'committed']);
  });

  scenario('may send a query before each query', async (fixture) => {
    subscribe(fixture, {
      beforeQuery: async ({ query, manager }) => {
        if (query.startsWith('SHOW')) await manager.query("SET LOCAL app.tenant = 'acme'");
      },
    });
    expect(await fixture.tx(() => fixture.query('SHOW app.tenant'))).toEqual([{ 'app.tenant': 'acme' }]);
  });

  scenario('that fails before COMMIT is a plain rollback', async (fixture) => {
    subscribe(fixture, { beforeTransactionCommit: fail });
    const call = fixture.tx(() => fixture.write('a'));
    await expect(call).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
    expect(await fixture.rows()).toEqual([]);
  });

  scenario("that catches a failed statement can't make a rollback pass for a commit", async (fixture) => {
    subscribe(fixture, {
      beforeTransactionCommit: ({ manager }) => manager.query('SELECT 1 / 0').catch(ignore),
    });
    expect(await codesOf(fixture.tx(() => fixture.write('a')))).toContain('ERR_TRANSACTION_ROLLED_BACK');
    expect(await fixture.rows()).toEqual([]);
  });

  scenario('that fails after COMMIT counts as a failed hook', async (fixture) => {
    subscribe(fixture, { afterTransactionCommit: fail });
    const call = fixture.tx(() => fixture.db.afterCommit(() => fixture.write('hook')).then(() => 7));
    await expect(call).rejects.toMatchObject({ code: 'ERR_AFTER_COMMIT', errors: [boom], result: 7 });
    expect(await fixture.rows()).toEqual(['hook']);
  });

  scenario(
    'that prevents ROLLBACK leaves nothing for the next transaction to commit',
    async (fixture) => {
      const unsubscribe = subscribe(fixture, {
        beforeTransactionRollback: () => Promise.reject(new Error('no')),
      });
      await expect(fixture.tx(() => fixture.write('half').then(fail))).rejects.toBe(boom);
      unsubscribe();
      await fixture.tx(() => fixture.write('a'));
      expect(await fixture.rows()).toEqual(['a']);
    },
    { poolSize: 1 },
  );
});

test('it takes only a DataSource for a database that it knows', () => {
  expect(() => typeormDriver({} as never)).toThrow('expected a TypeORM DataSource');
  const sqlite = { createQueryRunner: ignore, options: { type: 'sqljs' } };
  expect(() => typeormDriver(sqlite as never)).toThrow("expected a DataSource of type 'postgres'");
  const mariadb = new DataSource({ type: 'mariadb' });
  expect(typeormDriver(mariadb).handle).toBe(mariadb.manager);
});
